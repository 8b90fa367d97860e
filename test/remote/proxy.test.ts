// OpenAI's clients before the proxy. The model runs in floats here; gateway-user.test.ts has it on ciphertexts.
import { execFile, spawnSync } from 'node:child_process';
import { request } from 'node:http';
import { join } from 'node:path';
import { promisify } from 'node:util';
import OpenAI from 'openai';
import { afterAll, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { openCheckpoint } from '../../models/files/weights.js';
import { plainDecoder } from '../../models/run/plain.js';
import { createProxy } from '../../plugin/proxy/app.js';
import { Reply } from '../../plugin/proxy/choices.js';
import { ProxyModels } from '../../plugin/proxy/models.js';
import { openChosenModel } from '../../plugin/tasks/open.js';
import { CiphermaxError } from '../../support/errors.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { writeRandomModel } from '../models/decoder/random-model.js';
import { openReference } from '../models/decoder/reference.js';

const chatTemplate =
  '<s>{% for m in messages %}{{ m.role[0] }}:{{ m.content }}.{% endfor %}{% if add_generation_prompt %}a:{% endif %}';
const folder = writeRandomModel({ chatTemplate, config: { num_hidden_layers: 1, tie_word_embeddings: false } });
const opened = await openChosenModel({ model: folder }, { simulate: true, context: 24, onProgress: () => {} });
const reference = openReference(folder);

/** Runs before each step, and may hold it up or fail it. */
let beforeStep: (step: number, signal: AbortSignal) => unknown;
let steps = 0;
/** The number of tokens in each step. */
const computed: number[] = [];
beforeEach(() => void ((beforeStep = () => {}), (steps = 0)));

async function openEncryptedDecoder() {
  const { config, weights } = openCheckpoint(folder);
  const plain = plainDecoder(config, weights);
  const watched = (conversation) => ({
    get length() {
      return conversation.length;
    },
    fork: () => watched(conversation.fork()),
    advance: async (tokens, { signal }) => (
      computed.push(tokens.length),
      await beforeStep(steps++, signal),
      conversation.advance(tokens)
    ),
  });
  return { ...plain, close: async () => {}, converse: (prefix) => watched(plain.converse(prefix)) } as any;
}

const models = new ProxyModels(opened.host, { server: 'http://127.0.0.1:2', token: 'unused' });
let started;
models.list = async () => [{ name: 'tiny', kind: 'decoder' } as any];
models.open = async (name, _kind, start) => (await models.find(name), (started ??= start(opened)));
const app = createProxy(models, { openEncryptedDecoder } as any);
const baseURL = `${await app.listen({ host: '127.0.0.1', port: 0 })}/v1`;
const openai = new OpenAI({ baseURL, apiKey: 'unused' });
afterAll(() => app.close());

/** The reference's greedy continuation. */
function continued(prompt: string, count: number) {
  const tokens = [1, ...opened.codec.encode(prompt)];
  const { length } = tokens;
  while (tokens.length < length + count) {
    const logits = [...reference.logits(tokens)];
    tokens.push(logits.indexOf(Math.max(...logits)));
  }
  return opened.tokenizer!.decode(tokens.slice(length), { skip_special_tokens: true });
}

const greedy = { model: 'tiny', max_tokens: 4, temperature: 0 };
const messages = [{ role: 'user' as const, content: 'ab' }];
const complete = (more: object) => openai.completions.create({ ...greedy, prompt: 'ab', ...more });
const chat = (more: object) => openai.chat.completions.create({ ...greedy, messages, ...more });

test('completions are the reference, for each prompt and choice, with their usage', async () => {
  const { choices, usage } = await complete({ prompt: ['ab', 'abd'], n: 2, echo: true });
  const texts = ['ab', 'ab', 'abd', 'abd'].map((prompt) => prompt + continued(prompt, 4));
  expect(choices).toEqual(texts.map((text, index) => ({ index, text, logprobs: null, finish_reason: 'length' })));
  expect(usage).toEqual({ prompt_tokens: 7, completion_tokens: 16, total_tokens: 23 });
  expect(steps).toBe(14);
  expect((await complete({ prompt: [1, 4, 5] })).choices[0].text).toBe(continued('ab', 4));
});

test('a chat goes through the template, whole and as a stream, and may fill the context', async () => {
  const turns = [
    { role: 'developer', content: 'c' },
    { role: 'user', content: [{ type: 'text', text: 'ab' }] },
  ] as any;
  const message = { role: 'assistant', content: continued('s:c.u:ab.a:', 4) };
  expect((await chat({ messages: turns })).choices[0].message).toMatchObject(message);
  const stream = openai.chat.completions.stream({
    ...greedy,
    messages: turns,
    stream_options: { include_usage: true },
  });
  expect(await stream.finalChatCompletion()).toMatchObject({ choices: [{ message }], usage: { total_tokens: 16 } });
  expect((await chat({ max_tokens: null, logit_bias: { 2: -100 } })).usage!.total_tokens).toBe(24);
});

test("a chat's next turn goes on from its own user's cache, and from no other's", async () => {
  const ann = { user: 'ann', max_tokens: 2, logit_bias: { 0: -100, 1: -100, 2: -100, 3: -100 } };
  const { message } = (await chat(ann)).choices[0];
  const next = {
    ...greedy,
    ...ann,
    max_tokens: 1,
    messages: [...messages, message, { role: 'user', content: 'c' }],
  } as any;
  const stranger = new OpenAI({ baseURL, apiKey: 'another' });
  const answers = [
    await chat({ ...next, user: 'bob' }),
    await stranger.chat.completions.create(next),
    await chat(next),
  ];
  expect(computed.slice(-3)).toEqual([14, 14, 8]);
  expect(answers[2].choices).toEqual(answers[0].choices);
});

test('a stop string and the end token stop the work', async () => {
  const text = continued('ab', 4);
  const { choices } = await complete({ stop: text.slice(1, 3), max_tokens: 12 });
  expect([choices[0].text, choices[0].finish_reason, steps]).toEqual([text[0], 'stop', 3]);
  expect((await complete({ logit_bias: { 2: 100 } })).choices[0]).toMatchObject({ text: '', finish_reason: 'stop' });
});

test('a stream holds back what may be part of a stop string or of a character', () => {
  const sent: string[] = [];
  const reply = new Reply(['END'], (text) => sent.push(text));
  const stopped = ['a E', 'a EN', 'a ENT\uFFFD', 'a ENTé', 'a ENTé EN', 'a ENTé END!'].map((t) =>
    reply.update(t, false),
  );
  expect([sent, stopped.indexOf(true)]).toEqual([['a ', 'ENT', 'é', ' '], 5]);
});

test('biases, penalties and the temperature change the choice', async () => {
  const textOf = async (more: object) => (await complete({ max_tokens: 12, ...more })).choices[0].text;
  const logit_bias = { 4: 100, 5: 90 };
  expect(await textOf({ logit_bias })).toBe('a'.repeat(12));
  expect(await textOf({ logit_bias, frequency_penalty: 2 })).toMatch(/^aa+b/);
  const { choices } = await complete({ temperature: 2, n: 8 });
  expect(new Set(choices.map(({ text }) => text)).size).toBeGreaterThan(1);
});

test.each<[object, string, string?]>([
  [{ logprobs: true }, 'logprobs'],
  [{ tools: [{ type: 'function', function: { name: 'f' } }] }, 'tools'],
  [{ response_format: { type: 'json_object' } }, 'response_format'],
  [{ seed: 1, temperature: 1 }, 'seed'],
  [{ top_kk: 3 }, 'top_kk'],
  [{ messages: [{ role: 'assistant', content: 'a', tool_calls: [{}] }] }, 'messages[0].tool_calls'],
  [{ messages: [{ role: 'user', content: [{ type: 'image_url' }] }] }, 'messages[0].content', 'invalid_value'],
  [{ temperature: 3 }, 'temperature', 'invalid_value'],
  [{ logit_bias: { 40: 1 } }, 'logit_bias', 'invalid_value'],
  [{ max_tokens: 24, stream: true }, 'messages', 'context_length_exceeded'],
])('%j is refused by name before any work', async (more, param, code = 'unsupported_parameter') => {
  await expect(chat(more)).rejects.toMatchObject({ status: 400, type: 'invalid_request_error', param, code });
  expect(steps).toBe(0);
});

test('parameters that ask for nothing pass, and an unknown model is not found', async () => {
  await chat({ logprobs: false, tools: [], user: 'u', seed: 1, response_format: { type: 'text' }, store: null });
  await expect(chat({ model: 'gpt' })).rejects.toMatchObject({ status: 404, code: 'model_not_found' });
  expect((await openai.models.retrieve('tiny')).id).toBe('tiny');
});

test('a failure is not tried again by the client, and one within a stream ends it with an error', async () => {
  beforeStep = () => Promise.reject(new CiphermaxError('BAD_RESULT', 'Damaged.'));
  await expect(chat({ stream: true })).rejects.toMatchObject({ status: 502, code: 'bad_result' });
  expect(steps).toBe(1);
  beforeStep = (step) => step > 2 && Promise.reject(new CiphermaxError('OVER_LIMIT', 'No seconds left.'));
  await expect(openai.chat.completions.stream({ ...greedy, messages }).done()).rejects.toThrow('No seconds left.');
});

test('an answer that takes minutes gets filler, which the clients read past', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  beforeStep = () => vi.advanceTimersByTime(250_000);
  expect(await (await complete({}).asResponse()).text()).toMatch(/^ +\{/);
  expect((await complete({})).choices[0].text).toBe(continued('ab', 4));
  expect(await openai.chat.completions.stream({ ...greedy, messages }).finalContent()).toBe(continued('u:ab.a:', 4));
});

test('a client that goes away stops its step', async () => {
  const stop = new AbortController();
  const stopped = vi.fn();
  beforeStep = (_, signal) => (stop.abort(), new Promise((_, reject) => (signal.onabort = () => reject(stopped()))));
  await expect(openai.completions.create({ ...greedy, prompt: 'ab' }, { signal: stop.signal })).rejects.toThrow(
    /abort/,
  );
  await vi.waitFor(() => expect(stopped).toHaveBeenCalled(), 10_000);
});

test.each([
  [{}, 200],
  [{ host: 'localhost:1' }, 200],
  [{ host: 'page.invalid' }, 403],
  [{ host: '127.0.0.1.page.invalid:80' }, 403],
  [{ origin: 'http://localhost:3000' }, 403],
  [{ origin: 'null' }, 403],
  [{ 'sec-fetch-site': 'cross-site' }, 403],
])('with the headers %j it answers %i', async (headers, status) => {
  const response: any = await new Promise((resolve) => request(`${baseURL}/models`, { headers }, resolve).end());
  expect(response.resume().statusCode).toBe(status);
});

const env = { ...process.env, PYTHONPATH: join(PACKAGE_ROOT, 'build', 'python'), NO_PROXY: '127.0.0.1' };
const finds = 'import importlib.util as u; exit(not u.find_spec("openai"))';
const hasClient = spawnSync('python3', ['-c', finds], { env }).status === 0;

test.skipIf(!hasClient)("OpenAI's client for Python gets the same (needs scripts/install-tools.sh)", async () => {
  const script = join(import.meta.dirname, 'openai-client.py');
  const { stdout } = await promisify(execFile)('python3', [script, baseURL], { env });
  const reply = continued('u:ab.a:', 4);
  const expected = { models: ['tiny'], text: continued('ab', 4), chat: reply, streamed: reply, refused: 'logprobs' };
  expect(JSON.parse(stdout)).toMatchObject(expected);
});
