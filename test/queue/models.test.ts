// Whole models on real ciphertexts, with Redis and the workers as processes of their own.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as transformers from '@huggingface/transformers';
import { expect, onTestFinished, test } from 'vitest';
import { withEncryptedModel } from '../../index.js';
import { openJob } from '../../jobs/envelope.js';
import { openOutline } from '../../jobs/outline.js';
import { readBlob } from '../../queue/blobs.js';
import { LEASE_MS } from '../../queue/protocol.js';
import { startCli } from '../../scripts/queue/processes.js';
import { worstError } from '../compare.js';
import { compileRandomModel, linesOf } from '../models/decoder/compiled.js';
import { as, eventually, expectNothingLeft, killAlone, outcomes, scratch, startRedis, TOY } from './support.js';
import { toyClient, toyWorker, wiretap } from './support.js';

const [deep, other] = await Promise.all([compileRandomModel(2, 2), compileRandomModel(1)]);
const CIPHERTEXTS = 'ciphermax:blob:ciphertext:*';
const whole = (url: string, model: { client: string }) => [
  ...['--encrypt', 'model', '--model', model.client, '--redis', as('client', url), ...TOY],
];

async function openGenerator(url: string, model: { client: string }, options = {}) {
  let onWork: ((token: number) => void) | undefined;
  const onProgress = ({ status, token, fraction }) =>
    status === 'model' && fraction > 0.05 && fraction < 0.9 && onWork?.(token);
  const all = { redis: as('client', url), params: 'insecure-n12', threads: 1, onProgress, ...options };
  const generate: any = await withEncryptedModel(transformers, all).pipeline('text-generation', model.client);
  onTestFinished(() => generate.dispose());
  return {
    generate,
    text: async (prompt: string, max_new_tokens: number) =>
      (await generate(prompt, { max_new_tokens, add_special_tokens: true }))[0].generated_text,
    /** Resolves when a worker is in the middle of the token at this place, or of a later one. */
    working: (from = 0) => new Promise<void>((resolve) => (onWork = (token) => token >= from && resolve())),
  };
}

test('a conversation outlives a killed worker, a corrupt cache blob and a Redis that loses its data', async () => {
  const { server, url, admin } = await startRedis();
  const serve = () => toyWorker(url, '--model', deep.server, '--lock', '4');
  const [victim, client] = await Promise.all([serve(), openGenerator(url, deep)]);
  const text = client.text('dog', 4);
  // The prompt has four tokens, so this is the first step that reads an encrypted cache.
  await Promise.race([client.working(6), text]);
  await killAlone(victim);
  expect(victim.logs('job started')).toHaveLength(outcomes(victim).length + 1);

  const blobs = await admin.keys(CIPHERTEXTS);
  // The state, and the keys and values of at least one layer.
  expect(blobs.length).toBeGreaterThanOrEqual(3);
  for (const name of blobs) await admin.hset(name, '0', 'rubbish');
  const survivor = await serve();
  await eventually(() => expect(outcomes(survivor)).toContain('done'));
  expect(survivor.logs('job ended')[0]).toMatchObject({ outcome: 'dropped', corruptBlobs: expect.any(Number) });

  await Promise.race([client.working(7), text]);
  await server.kill({ wipe: true });
  await server.resume();
  expect(await text).toBe(deep.continued('dog', 4));
  expect(client.generate.encryption.stats.steps).toBe(4);
  // All that is left is the last cache: each layer's keys and values.
  await eventually(async () => expect(await admin.keys(CIPHERTEXTS)).toHaveLength(4));
  await client.generate.dispose();
  await expectNothingLeft(admin);
});

test('two models and a softmax are served at once, to clients with different keys', async () => {
  const { url, admin } = await startRedis();
  const first = await toyWorker(url, '--model', deep.server);
  const waiting = startCli(['generate', 'ab', '--max-new-tokens=2', '--keys', scratch(), ...whole(url, other)]);
  await waiting.says(new RegExp(`worker with the model ${other.digest.slice(0, 12)}`));
  const both = await toyWorker(url, '--model', other.server, '--model', deep.server);
  const [client, softmax] = await Promise.all([openGenerator(url, deep), toyClient(url)]);
  const [{ logits }] = await Promise.all([
    client.generate.model(client.generate.tokenizer('dog')),
    softmax.expectRight(),
  ]);
  expect(worstError(logits.data, deep.reference.logits(deep.tokenizer.encode('dog')))).toBeLessThan(0.02);
  expect([await waiting.ended, waiting.stdout]).toEqual([0, `${other.continued('ab', 2)}\n`]);
  expect(first.logs('job started').map(({ model }) => model)).not.toContain(other.digest);

  const status = startCli(['status', '--redis', as('client', url)]);
  expect(await status.ended).toBe(0);
  const listed = (...models) => models.map(({ digest }) => `\n +model ${digest.slice(0, 12)}`).join('');
  expect(status.stdout).toMatch(new RegExp(`process ${first.child.pid} .*${listed(deep)}\n(?! +model)`));
  expect(status.stdout).toMatch(new RegExp(`process ${both.child.pid} .*${listed(other, deep)}`));
  await client.generate.dispose();
  await expectNothingLeft(admin);
});

test('an abort in the middle of a token stops the worker, and leaves nothing behind', async () => {
  const { url, admin } = await startRedis();
  const stop = new AbortController();
  const client = await openGenerator(url, deep, { signal: stop.signal });
  const worker = await toyWorker(url, '--model', deep.server);
  const text = client.text('dog', 4).catch((error) => error);
  await Promise.race([client.working(), text]);
  // Or else a fast machine would end the job first.
  worker.child.kill('SIGSTOP');
  stop.abort('enough');
  expect(await text).toBe('enough');
  await client.generate.dispose();
  worker.child.kill('SIGCONT');
  await eventually(() => expect(outcomes(worker).at(-1)).toBe('dropped'));
  await expectNothingLeft(admin);
});

test('a killed batch resumes, its blobs expire, and Redis is sent no text, embedding or weight', async () => {
  const { server, admin } = await startRedis();
  const { url, sent } = await wiretap(server.port);
  const prompts = ['marmalade', 'my secret', 'the cat sat', 'our own plan'];
  const [file, out] = [join(scratch(), 'prompts.txt'), join(scratch(), 'out.jsonl')];
  writeFileSync(file, prompts.join('\n'));
  const start = () =>
    startCli(['batch', file, '--out', out, '--max-new-tokens=2', '--batch-size=2', ...whole(url, other)]);

  const killed = await start().says(/Waiting for a worker/);
  const read = async (name: string) => (await readBlob(admin, name, { kind: 'blob', maxBytes: 2 ** 24 }))!;
  const [input] = await admin.keys('ciphermax:blob:input:*');
  const job = openJob(
    openOutline(await read(input)).fill(await Promise.all((await admin.keys(CIPHERTEXTS)).map(read))),
  );
  // Lengths, levels and the start token are all that a job says in the clear.
  expect(job.program).toEqual({
    ...{ name: 'decoder', version: 3, model: other.digest, prefix: [1], past: 1, tokens: 9, first: 0 },
    ...{ gaps: [0, 1].map(() => [1, 1]), placements: expect.any(Array) },
  });
  expect([job.layout, job.attachment!.length]).toEqual([undefined, 0]);

  const worker = await toyWorker(url, '--model', other.server);
  await eventually(() => expect(linesOf(out)).toHaveLength(2));
  await killAlone(killed);
  expect(linesOf(out)).toHaveLength(2);
  expect(await admin.keys(CIPHERTEXTS)).not.toEqual([]);
  const resumed = start();
  expect(await resumed.ended, resumed.stderr).toBe(0);
  expect(linesOf(out)).toEqual(prompts.map((prompt, i) => ({ id: i + 1, text: other.continued(prompt, 2) })));
  for (const name of await admin.keys('ciphermax:blob:[^k]*')) {
    expect(await admin.pttl(name)).toSatisfy((life: number) => life !== -1 && life <= LEASE_MS);
  }

  const seen = Buffer.concat([sent(), Buffer.from(worker.stderr + killed.stderr + resumed.stderr)]);
  expect(seen.includes(Buffer.from(job.ciphertexts[0].c0.subarray(0, 64))), 'the tap sees ciphertexts').toBe(true);
  const tokens = other.tokenizer.encode(prompts[0]).slice(1, 6);
  const tensors = ['model.layers.0.self_attn.k_proj.weight', 'model.layers.0.mlp.up_proj.weight', 'lm_head.weight'];
  const floats = [
    other.checkpoint.embedding(tokens[0], 0),
    ...tensors.map((name) => other.checkpoint.weights.read(name)),
  ];
  const bytesOf = ({ buffer }) => Buffer.from(buffer);
  const needles = [
    ...prompts,
    tokens.join(),
    bytesOf(Uint32Array.from(tokens)),
    ...floats.flatMap(([a, b]) => [
      bytesOf(Float32Array.of(a, b)),
      bytesOf(Float64Array.of(a)),
      String(a).slice(0, 10),
    ]),
    readFileSync(join(process.env.CIPHERMAX_CACHE!, 'keys', 'insecure-n12', 'secret.key')).subarray(1000, 1064),
  ];
  expect(needles.filter((needle) => seen.includes(needle))).toEqual([]);
});

test('a worker whose weights were overwritten ends, and a sound one gives the right text', async () => {
  const { url } = await startRedis();
  const copy = join(scratch(), 'server');
  cpSync(other.server, copy, { recursive: true });
  const [stale, client] = await Promise.all([toyWorker(url, '--model', copy), openGenerator(url, other)]);
  const weights = readFileSync(join(copy, 'model.safetensors'));
  writeFileSync(join(copy, 'model.safetensors'), weights.fill(0, weights.length - 2000));
  const text = client.text('my secret', 1);
  expect(await stale.ended).toBe(1);
  expect(stale.logs('job ended')).toMatchObject([{ outcome: 'failed', code: 'FILE_CHANGED' }]);
  await toyWorker(url, '--model', other.server);
  expect(await text).toBe(other.continued('my secret', 1));
});

test('a worker refuses the client half before it connects', async () => {
  const worker = startCli(['worker', '--redis', (await startRedis()).url, '--model', other.client]);
  expect([await worker.ended, worker.stderr]).toEqual([2, expect.stringMatching(/client half.*DIR\/server/)]);
});
