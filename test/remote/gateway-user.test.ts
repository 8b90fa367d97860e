// A user of a real gateway on the toy ring. A relay between them plays a bad line, and a dishonest owner.
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import * as transformers from '@huggingface/transformers';
import OpenAI from 'openai';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { estimateRequest } from '../../bench/estimate.js';
import { loadCiphertexts, saveCiphertexts } from '../../he/formats/ciphertexts.js';
import { runBatch, withEncryptedModel } from '../../index.js';
import { Gateway } from '../../models/remote/connection.js';
import { remoteDecoder } from '../../models/remote/decoder.js';
import { openChosenModel, withRanges } from '../../plugin/tasks/open.js';
import { startCli, stopAllProcesses } from '../../scripts/queue/processes.js';
import { worstError } from '../compare.js';
import { toyOwner } from '../gateway/support.js';
import { compileRandomModel, linesOf } from '../models/decoder/compiled.js';
import { temporaryFolder } from '../models/decoder/random-model.js';
import { edited, type Passing, startRelay } from './support.js';

const model = await compileRandomModel(1);
const name = basename(dirname(model.server));
const keys = temporaryFolder();
let relay, options, token, client;

beforeAll(async () => {
  const owner = toyOwner(model.server);
  token = await owner.add('ann', { conversations: 3 });
  relay = await startRelay((await owner.serve()).url);
  options = { server: relay.url, token, keys, params: 'insecure-n12', threads: 1, onProgress: () => {} };
  ({ client } = await withRanges(await openChosenModel({ model: model.client }, options)));
});
afterEach(() => {
  relay.meddle = undefined;
  relay.seen.length = 0;
});
afterAll(() => (relay.close(), stopAllProcesses()));

const isPlan = ({ method, url }: Passing) => method === 'POST' && url === '/v1/calls';
const asGateway = (path: string, method = 'GET') => new Gateway(options).send({ path, method } as any);
const usage = async () => JSON.parse(String(await asGateway('/v1/usage')));
const flags = () => ['--server', relay.url, '--params', 'insecure-n12', '--keys', keys, '--threads', '1'];

async function withDecoder(body, more = {}) {
  const decoder = await remoteDecoder(client, { ...options, ...more });
  await body(decoder).finally(() => decoder.close());
}

test('a URL and a token give the reference, through a cut upload and a cut download, as estimated', async () => {
  const cuts = { key: '', hasCutFile: false };
  relay.meddle = async (request) => {
    if (request.method === 'PATCH' && !cuts.key) {
      cuts.key = request.url.split('?')[0];
      await request.forward(request.body.subarray(0, 1000));
      return { status: 409, body: Buffer.from('{"error":{"code":"CONFLICT","message":"Cut."}}') };
    }
    if (!request.url.endsWith('.safetensors') || cuts.hasCutFile) return undefined;
    cuts.hasCutFile = true;
    return 'cut';
  };
  const generate = await withEncryptedModel(transformers, options).pipeline('text-generation', name);
  const [{ generated_text }] = (await generate('ab', { max_new_tokens: 2 })) as any;
  await generate.dispose();
  expect(generated_text).toBe(model.continued('ab', 2));
  expect(relay.count('GET', /safetensors$/)).toBe(2);
  expect(relay.seen.filter(({ url }) => url.startsWith(`${cuts.key}?`))[1].url).toContain('offset=1000&');
  expect((await usage()).conversations).toBe(0);

  const bytesOf = (method) => relay.seen.reduce((n, r) => n + (r.method === method ? r.body.length : 0), 0);
  const estimate = await estimateRequest(await openChosenModel({}, options), { promptTokens: 3, newTokens: 2 });
  expect(estimate.bootstraps).toBe((generate as any).encryption.stats.bootstraps);
  expect(estimate.keyBytes / bytesOf('PATCH')).toBeCloseTo(1, 1);
  expect(estimate.bytesSent / bytesOf('PUT')).toBeCloseTo(1, 1);
});

test('the command needs neither --encrypt nor --model, and sends no key and fetches no file a second time', async () => {
  const run = startCli(['generate', 'ab', '--max-new-tokens', '1', ...flags()], { CIPHERMAX_TOKEN: token });
  expect([await run.ended, run.stdout], run.stderr).toEqual([0, `${model.continued('ab', 1)}\n`]);
  expect([relay.count('PATCH', /./), relay.count('GET', /files/)]).toEqual([0, 0]);
});

test('a conversation that the gateway has lost is made again', () =>
  withDecoder(async (decoder) => {
    const conversation = decoder.converse([1]);
    await conversation.advance([4, 5]);
    await asGateway(relay.seen.find(({ method }) => method === 'PUT').url.replace('/input', ''), 'DELETE');
    expect(worstError(await conversation.advance([6]), model.reference.logits([1, 4, 5, 6]))).toBeLessThan(0.02);
  }));

test("a batch runs one of OpenAI's files, each line to its own length", async () => {
  const [file, out] = ['in.jsonl', 'out.jsonl'].map((base) => join(temporaryFolder(), base));
  const line = (custom_id, body) => JSON.stringify({ custom_id, method: 'POST', url: '/v1/completions', body });
  const lines = [
    line('1', { model: 'gpt', prompt: 'ab', max_tokens: 1 }),
    line('2', { model: 'gpt', prompt: 'c', max_tokens: 1 }),
    line('3', { prompt: 'c', temperature: 0.7 }),
  ];
  writeFileSync(file, lines.join('\n'));
  await runBatch(file, { ...options, out });
  expect(linesOf(out)).toEqual([
    { id: '1', text: model.continued('ab', 1) },
    { id: '2', text: model.continued('c', 1) },
    { id: '3', error: expect.stringContaining('"temperature"') },
  ]);
});

test("OpenAI's client streams the reference through the proxy, past the limit of conversations", async () => {
  const proxy = await startCli(['proxy', '--port', '0', ...flags()], { CIPHERMAX_TOKEN: token }).says(/\/v1,/);
  const openai = new OpenAI({ baseURL: /http\S+v1/.exec(proxy.stderr)![0], apiKey: 'unused' });
  const request = { model: name, prompt: ['ab', 'ab'], max_tokens: 2, temperature: 0, stream: true as const };
  const texts = ['ab', 'ab'];
  for await (const { choices } of await openai.completions.create(request)) texts[choices[0].index] += choices[0].text;
  expect(texts).toEqual(Array(2).fill(model.continued('ab', 2)));
  expect(await proxy.stop('SIGTERM')).toBe(0);
  expect(proxy.stderr).not.toContain(token);
  expect((await usage()).conversations).toBe(0);
});

describe('a dishonest gateway', () => {
  const galois = { kind: 'galois', galois: 5, limbs: 3, special: 3, digits: 1 };
  test.each<[string, (plan: any) => unknown]>([
    ['a large key under the sparse secret', (p) => (p.keys = [{ ...galois, kind: 'to-sparse', galois: 1 }])],
    ['a key of more primes than there are', (p) => (p.keys = [{ ...galois, limbs: 30, special: 30 }])],
    ['a key of no automorphism', (p) => (p.keys = [{ ...galois, galois: 4 }])],
    ['an input of another size', (p) => (p.steps[0].input.layout.shape[0] *= 2)],
    ['an input above the last level', (p) => (p.steps[0].input.level = 35)],
    ['a second step', (p) => p.steps.push(p.steps[0])],
  ])('gets no key and no ciphertext if it asks for %s', (_, edit) =>
    withDecoder(async (decoder) => {
      relay.meddle = async (request) => (isPlan(request) ? edited(request, edit) : undefined);
      await expect(decoder.converse([1]).advance([4, 5])).rejects.toMatchObject({ code: 'BAD_RESULT' });
      expect(relay.count('PATCH', /./) + relay.count('PUT', /./)).toBe(0);
    }),
  );

  test.each<[string, (listed: any) => unknown, RegExp]>([
    ['a path', (m) => (m.files[0].name = '../x.json'), /malformed/],
    ['a script', (m) => (m.files[0].name = 'x.js'), /no client half has/],
    ['a huge file', (m) => (m.files[0].bytes = 2 ** 40), /lists \d+ bytes/],
    ['another hash', (m) => (m.files[0].sha256 = '0'.repeat(64)), /another .* than it lists/],
    ['other parameters', (m) => (m.params = 'n16'), /only with the parameters/],
  ])('cannot list %s', async (_, edit, message) => {
    relay.meddle = async (r) => (r.url === '/v1/models' ? edited(r, ({ models }) => edit(models[0])) : undefined);
    await expect(openChosenModel({ model: name }, options)).rejects.toThrow(message);
  });

  test('gets the token by no redirect, and none goes over plain HTTP', async () => {
    const other = await startRelay(relay.url);
    relay.meddle = async () => ({
      status: 307,
      body: Buffer.alloc(0),
      headers: { location: `${other.url}/v1/models` },
    });
    await expect(openChosenModel({}, options)).rejects.toThrow(/no redirect/);
    other.close();
    expect(other.seen).toEqual([]);
    for (const server of ['http://gateway.invalid', 'http://127.0.0.1.invalid', 'http://localhost.invalid'])
      expect(() => new Gateway({ server, token })).toThrow(/Plain HTTP/);
  });

  test('loses its key set after four failed results, counted over all clients', async () => {
    let spoiled;
    // One real result serves for all, with its output in the alarm's place.
    relay.meddle = async (request) => {
      if (spoiled && (request.method === 'PUT' || request.url.includes('?wait')))
        return { status: 200, body: Buffer.from('{"status":"done","bootstraps":0,"workerSeconds":0}') };
      if (!request.url.endsWith('/output')) return undefined;
      if (!spoiled) {
        const { ciphertexts, ...owner } = loadCiphertexts((await request.forward()).body);
        const alarm = ciphertexts.pop()!;
        spoiled = saveCiphertexts(owner, [...ciphertexts, { ...alarm, c0: alarm.c1 }]);
      }
      return { status: 200, body: spoiled };
    };
    const sets = join(keys, 'gateways', new Gateway(options).folderName);
    for (let failures = 0; failures < 4; failures++) {
      expect(existsSync(join(sets, '1', 'insecure-n12', 'secret.key'))).toBe(true);
      await withDecoder((decoder) => expect(decoder.converse([1]).advance([4, 5])).rejects.toThrow(/alarm rang/));
    }
    expect(readdirSync(join(sets, '1'))).toEqual(['insecure-n12.failures']);
    expect((await usage()).keyBytes).toBe(0);

    relay.meddle = async (request) => (isPlan(request) ? edited(request, (plan) => (plan.steps = [])) : undefined);
    await withDecoder((decoder) => expect(decoder.converse([1]).advance([4, 5])).rejects.toThrow(/do not fit/));
    const opened = relay.seen.filter(({ url }) => url === '/v1/key-sets').map(({ body }) => String(body));
    expect(new Set(opened).size).toBe(2);
    expect(new Gateway({ server: 'http://127.0.0.1:2', token }).folderName).not.toBe(basename(sets));
  });
});

test('`keys` shows the usage at a gateway, and deletes the keys on both sides', async () => {
  const args = ['keys', '--server', relay.url, '--keys', keys, '--clear-secret'];
  const run = startCli(args, { CIPHERMAX_TOKEN: token });
  expect([await run.ended, run.stdout], run.stderr).toEqual([0, expect.stringMatching(/user +ann\n/)]);
  expect(JSON.parse(String(await asGateway('/v1/key-sets'))).keySets).toEqual([]);
  expect(readdirSync(join(keys, 'gateways'))).toEqual([]);
});
