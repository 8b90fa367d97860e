import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { blameOnWorker } from '../../../jobs/blame.js';
import { runBatch } from '../../../index.js';
import { runPrompts } from '../../../plugin/batch/run.js';
import { openModelText } from '../../../plugin/tasks/tokenizer.js';
import { CiphermaxError } from '../../../support/errors.js';
import { TOY } from '../../he/kit.js';
import { compileRandomModel, linesOf } from '../../models/decoder/compiled.js';
import { temporaryFolder, writeRandomModel } from '../../models/decoder/random-model.js';
import { openReference } from '../../models/decoder/reference.js';
import { CHAT_TEMPLATE, HOSTS, testEngine } from './support.js';

const model = writeRandomModel({ chatTemplate: CHAT_TEMPLATE });
const reference = openReference(model);
const { tokenizer, codec } = openModelText(HOSTS[0].stock, model);
const next = (text: string, count = 3) => reference.greedy([1, ...codec.encode(text)], count);
const decode = (tokens: number[]) => tokenizer!.decode(tokens, { skip_special_tokens: true });
const continued = (text: string, count = 3) => text + decode(next(text, count));

function setUp(options = {}) {
  const engine = testEngine();
  const out = join(temporaryFolder(), 'out.jsonl');
  const all = { out, model, encrypt: 'model', simulate: true, maxNewTokens: 3, onProgress() {}, ...options };
  const run = (prompts, more = {}) =>
    runPrompts(prompts, { ...all, ...more } as any, { openEncryptedDecoder: engine.open } as any);
  const lines = () =>
    readFileSync(out, 'utf8')
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line))
      .sort((a, b) => a.id - b.id);
  return { engine, run, lines };
}

test.each(['huggingface', 'xenova'])('groups have one prefix and like lengths (%s)', async (host) => {
  const fractions: number[] = [];
  const onProgress = (progress) => progress.status === 'batch' && fractions.push(progress.fraction);
  const { engine, run, lines } = setUp({ host, batchSize: 2, onProgress });
  const texts = ['a long one', 'ab', 'the cat', 'abc'];
  await run([...texts, { messages: [{ role: 'user', content: 'hi' }] }]);
  const reply = decode(next('system:be kind\nuser:hi\nbot:'));
  expect(lines().map(({ text }) => text)).toEqual([...texts.map((text) => continued(text)), reply]);
  expect(engine.shared.filter(([first]) => first > 1)).toEqual([[2, 3], [7, 10], [7]]);
  expect(engine.prefixes.map(({ length }) => length)).toEqual([1, 1, 21]);
  expect([fractions.at(-1), engine.closed]).toEqual([1, 1]);
});

test('a prompt that ends early leaves the others running', async () => {
  const texts = ['ab', 'the cat', 'why not'];
  const [end] = next(texts[0]);
  const early = writeRandomModel();
  writeFileSync(join(early, 'generation_config.json'), JSON.stringify({ eos_token_id: end }));
  const counts = texts.map((text) => next(text).indexOf(end) + 1 || 3);
  expect(counts).toContain(3);
  const { engine, run, lines } = setUp({ model: early });
  await run(texts);
  expect(lines().map(({ text }) => text)).toEqual(texts.map((text, i) => continued(text, counts[i])));
  expect(engine.shared.map(({ length }) => length)).toEqual([3, 3, 3]);
});

test('a prompt that is too long or leaves a range gets its error line, and spoils no other', async () => {
  const { engine, run, lines } = setUp({ groups: 2, batchSize: 4 });
  const poison = codec.encode('qq').join();
  engine.before = async (tokens) => {
    if (tokens.length > 4 && tokens.join().includes(poison)) throw new CiphermaxError('OUT_OF_RANGE', 'It rang.');
  };
  const texts = ['ab', 'x'.repeat(70), 'a qq b', 'the cat', 'cd', 'the big dog'];
  expect(await run(texts)).toEqual({ prompts: 6, skipped: 0, errors: 2 });
  const errors = { 1: expect.stringContaining('context of 64'), 2: 'It rang.' };
  expect(lines()).toEqual(
    texts.map((text, i) => ({ id: i + 1, ...(errors[i] ? { error: errors[i] } : { text: continued(text) }) })),
  );
});

test('on ciphertexts, a prompt that overflows spoils no other', async () => {
  const { server, continued } = await compileRandomModel(1);
  const out = join(temporaryFolder(), 'out.jsonl');
  await runBatch(['az', 'ab'], { out, model: server, encrypt: 'model', params: TOY, maxNewTokens: 1, onProgress() {} });
  expect(linesOf(out)).toEqual([
    { id: 1, error: expect.stringContaining('left its calibrated range') },
    { id: 2, text: continued('ab', 1) },
  ]);
});

test('a worker that claims a value out of range stops the batch, and nothing is run again', async () => {
  const { engine, run, lines } = setUp();
  engine.before = async () => blameOnWorker(new CiphermaxError('OUT_OF_RANGE', 'So I say.'));
  await expect(run(['ab', 'cd'])).rejects.toThrow('So I say.');
  expect([lines(), engine.prefixes.length]).toEqual([[], 1]);
});

test('any other failure stops the batch, which then resumes, but not in the other mode', async () => {
  const { engine, run, lines } = setUp({ batchSize: 1 });
  const texts = ['ab', 'the cat'];
  engine.before = async (tokens) => tokens.length > 2 && Promise.reject(new CiphermaxError('QUEUE_FAILED', 'Gone.'));
  await expect(run(texts)).rejects.toThrow('Gone.');
  expect([lines().length, engine.closed]).toEqual([1, 1]);
  await expect(run(texts, { encrypt: 'softmax' })).rejects.toThrow(/begun with encrypt "model"/);
  engine.before = async () => {};
  expect(await run(texts)).toEqual({ prompts: 2, skipped: 1, errors: 0 });
  expect(lines().map(({ text }) => text)).toEqual(texts.map((text) => continued(text)));
});
