// The commands and the public function on the real engine, simulated unless a test says otherwise.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as transformers from '@huggingface/transformers';
import { expect, test } from 'vitest';
import { runBatch, withEncryptedModel } from '../../index.js';
import { worstError } from '../compare.js';
import { TOY } from '../he/kit.js';
import { temporaryFolder, writeRandomModel } from '../models/decoder/random-model.js';
import { openReference } from '../models/decoder/reference.js';
import { spawnCli } from './spawn-cli.js';

const model = writeRandomModel({ config: { num_hidden_layers: 1 } });
const reference = openReference(model);
const tokenizer = await transformers.AutoTokenizer.from_pretrained(model);
const continued = (prompt: string, count: number) =>
  prompt + tokenizer.decode(reference.greedy(tokenizer.encode(prompt), count), { skip_special_tokens: true });
const work = temporaryFolder();
const run = (...args: string[]) => spawnCli('dist/cli/main.js', args).ended;
const WHOLE = ['--encrypt', 'model', '--simulate', '--params', TOY];

async function json(...args: string[]) {
  const { code, stdout, stderr } = await run(...args, '--json');
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

test("withEncryptedModel gives the reference's logits, with progress and stats", async () => {
  const seen = new Set<string>();
  const options = { simulate: true, params: TOY, onProgress: ({ status }) => void seen.add(status) };
  const generate: any = await withEncryptedModel(transformers, options).pipeline('text-generation', model);
  const { logits } = await generate.model(generate.tokenizer('hello'));
  expect(worstError(logits.data, reference.logits(tokenizer.encode('hello')))).toBeLessThan(0.02);
  expect(generate.encryption.simulated).toBe(true);
  expect(generate.encryption.stats.bootstraps).toBeGreaterThan(0);
  expect([...seen]).toContain('model');
  await generate.dispose();
  expect(() => withEncryptedModel(transformers, { prefx: 'a' } as object)).toThrow(/Did you mean `prefix`/);
});

test('generate --chat answers each line of its input, and a later turn is one step', async () => {
  const chatTemplate = '<s>{% for m in messages %}{{ m.content }}{% endfor %}';
  const talker = writeRandomModel({ chatTemplate, config: { num_hidden_layers: 1, tie_word_embeddings: false } });
  const flags = ['--chat', '--model', talker, '--max-new-tokens', '1', '--compare', '--json', ...WHOLE];
  const { child, ended } = spawnCli('dist/cli/main.js', ['generate', ...flags]);
  child.stdin.end(`\uFEFF${'ab'.repeat(10)}\r\n\r\n${'cd'.repeat(10)}`);
  const { code, stdout, stderr } = await ended;
  expect(code, stderr).toBe(0);
  const turns = stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(turns.map(({ stats }) => stats.steps)).toEqual([1, 2]);
  expect(turns[1].compare.worstLogitError).toBeLessThan(0.02);
});

test('compile writes halves that generate tells apart', async () => {
  const out = join(work, 'compiled');
  const { predicted, logitError, client, server } = await json(
    'compile',
    '--model',
    model,
    '--out',
    out,
    '--context',
    '16',
    '--params',
    TOY,
  );
  expect(logitError.tokens).toBe(12);
  expect(logitError.worst).toBeGreaterThan(0);
  expect(logitError.worst).toBeLessThan(0.02);
  expect(predicted).toHaveLength(1);
  for (const figure of Object.values(predicted[0])) expect(figure).toBeGreaterThan(0);

  const result = await json(
    'generate',
    'the cat',
    '--model',
    server,
    ...WHOLE,
    '--prefix',
    'the ',
    '--compare',
    '--max-new-tokens',
    '2',
  );
  expect(result).toMatchObject({ text: continued('the cat', 2), simulated: true, compare: { sameTokens: true } });
  expect(result.compare.worstLogitError).toBeGreaterThan(0);
  expect(result.compare.worstLogitError).toBeLessThan(0.02);
  expect(result.stats.bootstraps).toBeGreaterThan(0);
  const refused = await run('generate', 'the', '--model', client, '--simulate');
  expect(refused).toMatchObject({ code: 2, stderr: expect.stringMatching(/client half.*--redis/) });
});

test.each([
  [['--encrypt', 'model', '--context', '8'], /do not fit the model's context of 8/],
  [['--encrypt', 'model', '--widen'], /--widen does not apply/],
  [['--prefix', 'a'], /Add --encrypt model/],
])('generate %j is refused before any key is made', async (flags, message) => {
  const keys = join(work, 'no-keys');
  const { code, stderr } = await run('generate', 'abc', '--model', model, '--keys', keys, '--params', TOY, ...flags);
  expect([code, existsSync(keys)]).toEqual([2, false]);
  expect(stderr).toMatch(message);
});

test('fidelity compares every private position', async () => {
  const [text, html] = [join(work, 'text.txt'), join(work, 'page.html')];
  writeFileSync(text, 'cat');
  const { tokens, output, language } = await json('fidelity', text, '--model', model, ...WHOLE, '--html', html);
  expect([tokens, output.errorByPosition.length, language.top1Agreement]).toEqual([3, 3, 1]);
  expect(output.maxError).toBeGreaterThan(0);
  expect(output.maxError).toBeLessThan(0.02);
  expect(readFileSync(html, 'utf8')).not.toMatch(/Infinity|NaN|Each softmax/);
});

test("prompts of a batch share ciphertexts, and get the reference's tokens", async () => {
  const out = join(work, 'out.jsonl');
  const prompts = ['ab', 'the end'];
  await runBatch(prompts, {
    out,
    model,
    encrypt: 'model',
    simulate: true,
    params: TOY,
    maxNewTokens: 2,
    onProgress() {},
  });
  for (const [i, prompt] of prompts.entries())
    expect(readFileSync(out, 'utf8')).toContain(JSON.stringify({ id: i + 1, text: continued(prompt, 2) }));
});

test('bench model runs on ciphertexts of the toy ring', async () => {
  const sizes = ['--prompt-tokens', '3', '--further-tokens', '1'];
  const { prompt, further, keyBytes } = await json('bench', 'model', '--model', model, '--params', TOY, ...sizes);
  expect(keyBytes).toBeGreaterThan(0);
  expect([prompt.tokens, further[0].tokens]).toEqual([3, 4]);
  for (const step of [prompt, ...further]) {
    expect(step.bootstraps).toBeGreaterThan(0);
    expect(step.worstLogitError).toBeLessThan(0.02);
  }
});
