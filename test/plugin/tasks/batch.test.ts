import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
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

test('with `isolate`, a prompt that is too long or leaves a range gets its error line, and spoils no other', async () => {
  const { engine, run, lines } = setUp({ groups: 2, batchSize: 4, isolate: true });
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

test('on ciphertexts, a prompt that overflows is isolated on request, and spoils no other', async () => {
  const { server, continued } = await compileRandomModel(1);
  const out = join(temporaryFolder(), 'out.jsonl');
  await runBatch(['az', 'ab'], {
    out,
    model: server,
    encrypt: 'model',
    params: TOY,
    maxNewTokens: 1,
    isolate: true,
    onProgress() {},
  });
  expect(linesOf(out)).toEqual([
    { id: 1, error: expect.stringContaining('left its calibrated range') },
    { id: 2, text: continued('ab', 1) },
  ]);
});

test('a group whose alarm rings is left for a later run, which sends it just as it was', async () => {
  const heard: string[] = [];
  const { engine, run, lines } = setUp({ batchSize: 2, onProgress: ({ message }) => message && heard.push(message) });
  const poison = codec.encode('qq').join();
  engine.before = async (tokens) => {
    if (tokens.length > 4 && tokens.join().includes(poison)) throw new CiphermaxError('OUT_OF_RANGE', 'It rang.');
  };
  const promptsSent = () => engine.shared.splice(0).filter(([first]) => first > 1);
  const texts = ['ab', 'cd', 'a qq', 'the cat', 'the big dog'];
  const leftOver = {
    code: 'OUT_OF_RANGE',
    message: expect.stringMatching(/^2 prompts have no line.*--isolate.*It rang/s),
  };
  await expect(run(texts)).rejects.toMatchObject(leftOver);
  expect([promptsSent(), lines().map(({ id }) => id)]).toEqual([
    [[2, 2], [4, 7], [11]],
    [1, 2, 5],
  ]);
  expect(heard).toEqual([expect.stringContaining('left for a later run')]);

  texts.push('a dog');
  await expect(run(texts, { batchSize: 1 })).rejects.toMatchObject(leftOver);
  expect(promptsSent()).toEqual([[5], [4, 7]]);

  engine.before = async () => {};
  expect(await run(texts)).toEqual({ prompts: 6, skipped: 4, errors: 0 });
  expect(lines().map(({ text }) => text)).toEqual(texts.map((text) => continued(text)));
});

test('a group that is too large is halved, but not on the word of a remote worker', async () => {
  const texts = ['ab', 'cd'];
  const tooSmall = ({ length }) => length > 2 && blameOnWorker(new CiphermaxError('OUT_OF_MEMORY', 'No room.'));
  const local = setUp();
  local.engine.before = async (tokens) => tooSmall(tokens);
  expect(await local.run(texts)).toEqual({ prompts: 2, skipped: 0, errors: 0 });

  const { client, checkpoint } = await compileRandomModel(1);
  const engine = testEngine();
  engine.before = async (tokens) => tooSmall(tokens);
  const openEncryptedDecoder: any = (model, _, options) =>
    engine.open(model, { files: checkpoint.files } as any, options);
  const options = {
    out: join(temporaryFolder(), 'out.jsonl'),
    model: client,
    encrypt: 'model',
    redis: 'unused',
    groups: 1,
  };
  const running = runPrompts(texts, options as any, { openEncryptedDecoder } as any);
  await expect(running).rejects.toThrow(/No room.*lower --batch-size/);
  expect(engine.shared).toEqual([[2, 2]]);
});

test('a model is known by its weights, wherever it lies and whether or not it is compiled', async () => {
  const { client, server, source } = await compileRandomModel(1);
  const { run } = setUp({ model: server });
  await run(['ab']);
  for (const model of [`${server}/`, client, source])
    expect(await run(['ab'], { model })).toMatchObject({ skipped: 1 });
  copyFileSync(join((await compileRandomModel(2)).server, 'model.safetensors'), join(source, 'model.safetensors'));
  await expect(run(['ab', 'cd'], { model: source })).rejects.toThrow('begun with another model');
});

test('a token beyond the embedding table spoils no other prompt', async () => {
  const grown = writeRandomModel({ chatTemplate: CHAT_TEMPLATE });
  const json = JSON.parse(readFileSync(join(grown, 'tokenizer.json'), 'utf8'));
  const { vocab_size } = JSON.parse(readFileSync(join(grown, 'config.json'), 'utf8'));
  json.added_tokens.push({ ...json.added_tokens[0], id: vocab_size, content: '<new>', special: false });
  writeFileSync(join(grown, 'tokenizer.json'), JSON.stringify(json));
  const { run, lines } = setUp({ model: grown });
  await run(['ab', 'a <new>']);
  expect(lines()).toEqual([
    { id: 1, text: continued('ab') },
    { id: 2, error: expect.stringContaining('embedding') },
  ]);
});

test('tools reach the chat template, and a final message of the assistant is continued', async () => {
  const chatTemplate = CHAT_TEMPLATE.replace(
    '{% for',
    "{% if tools %}{% for t in tools %}use {{ t['name'] }}\n{% endfor %}{% endif %}{% for",
  );
  const { run, lines } = setUp({ model: writeRandomModel({ chatTemplate }) });
  const [hi, tools] = [{ role: 'user', content: 'hi' }, [{ name: 'map' }]];
  await run([
    { messages: [hi], tools },
    { messages: [hi, { role: 'assistant', content: 'so' }] },
    { prompt: 'hi', tools },
  ]);
  expect(lines()).toEqual([
    { id: 1, text: decode(next('system:be kind\nuse map\nuser:hi\nbot:')) },
    { id: 2, text: decode(next('system:be kind\nuser:hi\nassistant:so')) },
    { id: 3, error: expect.stringContaining('"tools"') },
  ]);
});

test('a decoder that cannot open is blamed on no prompt', async () => {
  const { engine, run, lines } = setUp();
  engine.open = () => Promise.reject(new CiphermaxError('BAD_ARGUMENT', 'No such device.'));
  await expect(run(['ab'])).rejects.toThrow('No such device.');
  expect(lines()).toEqual([]);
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
