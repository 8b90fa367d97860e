// How the jobs of a model travel, with a stand-in for the evaluator.
import { readFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { seal } from '../../he/formats/container.js';
import { paramsNamed } from '../../he/params.js';
import { packedSize } from '../../he/ring/limbs.js';
import { openJob, openResult, sealJob, sealResult } from '../../jobs/envelope.js';
import { ciphertextDigest, digestOfParts, openOutline, takeApart } from '../../jobs/outline.js';
import type { Assignment } from '../../jobs/worker.js';
import { writeBlob } from '../../queue/blobs.js';
import { CiphertextCache } from '../../queue/ciphertext-cache.js';
import { Leases } from '../../queue/leases.js';
import { LEASE_MS, names } from '../../queue/protocol.js';
import { readStatus } from '../../queue/status.js';
import { as, eventually, expectNothingLeft, fakeJob, rawClient, reverse, serveWith, startRedis } from './support.js';

const [A, B] = ['a', 'b'].map((digit) => digit.repeat(64));
const params = paramsNamed('insecure-n12');
const owner = { params, keyFingerprint: '0123456789abcdef' };
const SIZE = packedSize(params, { limbs: 1, special: 0 });
const CIPHERTEXTS = 'ciphermax:blob:ciphertext:*';

/** A stand-in for a ciphertext, with `value` in every byte. */
const filled = (value: number) => ({
  level: 0,
  scale: 1,
  c0: new Uint8Array(SIZE).fill(value),
  c1: new Uint8Array(32).fill(value),
});
const digestOf = (value: number) => ciphertextDigest(filled(value));
const valuesOf = (result: Uint8Array) => openResult(result).ciphertexts.map(({ c0 }) => c0[0]);

const modelJob = (values: number[], digest = A, held: number[] = []) => ({
  ...fakeJob(),
  job: sealJob({ owner, tag: 'tag', program: { name: 'sum' }, ciphertexts: values.map(filled) }),
  model: { digest, held: () => held.map(digestOf) },
});

async function sum({ job }: Assignment) {
  const { ciphertexts, ...rest } = openJob(job);
  const report = { device: 'stand-in', bootstraps: 0, seconds: {}, counters: {} };
  return sealResult({ ...rest, report, ciphertexts: [filled(ciphertexts.reduce((all, { c0 }) => all + c0[0], 0))] });
}

const sumOrReverse = (assignment: Assignment) => (assignment.job.length > SIZE ? sum : reverse)(assignment);

test('an outline and its ciphertexts are the same bytes again, and a repeated ciphertext is there once', () => {
  const { job } = modelJob([1, 2, 1]);
  const { outline, ciphertexts } = takeApart(job, openJob);
  expect(outline.length).toBeLessThan(1000);
  expect([...ciphertexts.keys()]).toEqual([1, 2].map(digestOf));
  const opened = openOutline(outline);
  expect(job.length).toBe(opened.bytes);
  expect(Buffer.compare(opened.fill(opened.ciphertexts.map(({ digest }) => ciphertexts.get(digest)!)), job)).toBe(0);
});

test('a job waits for a worker with its model, and says which', async () => {
  const { url } = await startRedis();
  const onProgress = vi.fn();
  const client = await rawClient(url, { onProgress });
  const others = [await serveWith(url, reverse), await serveWith(url, sumOrReverse, { models: [B] })];
  const answer = client.evaluate(modelJob([1, 2]));
  const message = expect.stringMatching(/worker with the model a{12}: none serves/);
  await eventually(() => expect(onProgress).toHaveBeenCalledWith({ status: 'waiting', message }));
  await serveWith(url, sum, { models: [A, A] });
  expect(valuesOf(await answer)).toEqual([3]);
  for (const { evaluate } of others) expect(evaluate).not.toHaveBeenCalled();
  expect((await readStatus(as('client', url))).models).toMatchObject([A, B].map((digest) => ({ digest, workers: 1 })));
});

test('the queues take turns, and a long series of jobs lets other clients in', async () => {
  const { url, admin } = await startRedis();
  const [long, other] = [await rawClient(url), await rawClient(url)];
  const queued = (queue: string, count: number) =>
    eventually(async () => expect(await admin.llen(`ciphermax:${queue}:wait`)).toBe(count));
  const series = (async () => {
    for (const value of [1, 2, 3]) await long.evaluate(modelJob([value]));
  })();
  await queued(`model:${A}`, 1);
  const rest = [modelJob([4]), modelJob([5], B), fakeJob(), fakeJob()].map((job) => other.evaluate(job));
  await Promise.all([queued(`model:${A}`, 2), queued(`model:${B}`, 1), queued('softmax', 2)]);
  const { evaluate } = await serveWith(url, sumOrReverse, { models: [A, B] });
  await Promise.all([series, ...rest]);
  const order = evaluate.mock.calls.map(([{ job }]) =>
    job.length > SIZE ? openJob(job).ciphertexts[0].c0[0] : 'softmax',
  );
  expect(order).toEqual(['softmax', 1, 5, 'softmax', 4, 2, 3]);
});

test('only what changed travels, any worker can go on, and what is released or closed goes', async () => {
  const { url, admin } = await startRedis();
  const client = await rawClient(url);
  const stored = async () => (await admin.keys(CIPHERTEXTS)).map((name) => name.slice(-64)).sort();
  const received = async () => Number(/total_net_input_bytes:(\d+)/.exec(await admin.info('stats'))![1]);
  const first = await serveWith(url, sum, { models: [A], ciphertextCacheBytes: 2 ** 20 });
  await client.evaluate(modelJob([1, 2, 4, 8]));
  const before = await received();
  expect(valuesOf(await client.evaluate(modelJob([1, 2, 4, 8, 15, 16])))).toEqual([46]);
  // One from the client, and one from the worker.
  expect(Math.floor(((await received()) - before) / SIZE)).toBe(2);
  await first.stop();
  const second = await serveWith(url, sum, { models: [A] });
  expect(valuesOf(await client.evaluate(modelJob([1, 46])))).toEqual([47]);
  await second.stop();
  expect([...first.ended(), ...second.ended()].map(({ inputBytes }) => Math.floor(inputBytes / SIZE))).toEqual([
    4, 1, 2,
  ]);

  client.release!([1, 2, 4, 8, 15, 16].map(digestOf));
  await eventually(async () => expect(await stored()).toEqual([46, 47].map(digestOf).sort()));
  await client.close();
  await expectNothingLeft(admin);
});

test('a job renews the ciphertexts of its own conversation, and those of others run out', async () => {
  const { url, admin } = await startRedis();
  const client = await rawClient(url);
  await serveWith(url, sum, { models: [A] });
  await client.evaluate(modelJob([1, 2]));
  const lives = (...values: number[]) =>
    Promise.all(values.map(async (value) => admin.pttl((await admin.keys(CIPHERTEXTS + digestOf(value)))[0])));
  for (const life of await lives(1, 2, 3)) expect([life > 0, life <= LEASE_MS]).toEqual([true, true]);
  for (const name of await admin.keys(CIPHERTEXTS)) await admin.pexpire(name, LEASE_MS / 2);
  await client.evaluate(modelJob([4], A, [3]));
  expect((await lives(1, 2, 3)).map((life) => life > LEASE_MS / 2)).toEqual([false, false, true]);
});

test('a ciphertext that another job holds is not released', async () => {
  const unlink = vi.fn();
  const leases = new Leases({ unlink } as any, 'client');
  const [one, other] = [leases.start(), leases.start()];
  one.add(['shared', 'own']);
  other.add(['shared']);
  one.end();
  await leases.release(['shared', 'own']);
  other.end();
  await leases.release();
  expect(unlink.mock.calls).toEqual(['own', 'shared'].map((digest) => [[names.ciphertext('client', digest)]]));
});

test('ciphertexts that are corrupt, swapped or gone are sent or computed again', async () => {
  const { url, admin } = await startRedis();
  const client = await rawClient(url);
  const answer = client.evaluate(modelJob([1, 2, 4, 8]));
  await eventually(async () => expect(await admin.llen(`ciphermax:model:${A}:wait`)).toBe(1));
  const [name] = await admin.keys(CIPHERTEXTS);
  const nameOf = (value: number) => name.slice(0, -64) + digestOf(value);
  await admin.hset(nameOf(1), '0', 'rubbish');
  await admin.copy(nameOf(8), nameOf(2), 'REPLACE');
  await admin.del(nameOf(4));
  // The worker takes this for the result's ciphertext, so only the client finds it out.
  await writeBlob(admin, nameOf(15), filled(9).c0, { lifeMs: LEASE_MS });
  const worker = await serveWith(url, sum, { models: [A] });
  expect(valuesOf(await answer)).toEqual([15]);
  await worker.stop();
  expect(worker.ended()[0]).toMatchObject({ outcome: 'dropped', corruptBlobs: 2 });
  expect(worker.evaluate).toHaveBeenCalledTimes(2);
});

test('an outline that claims over 1 GiB is refused before anything is fetched', async () => {
  const { url, admin } = await startRedis();
  const answer = (await rawClient(url)).evaluate(modelJob([1])).catch((error) => error);
  await eventually(async () => expect(await admin.llen(`ciphermax:model:${A}:wait`)).toBe(1));
  const [input] = await admin.keys('ciphermax:blob:input:*');
  await admin.del(input);
  const outline = seal({ kind: 'outline', version: 1 } as any, { ciphertexts: [{ digest: A, bytes: 2 ** 40 }] }, []);
  await writeBlob(admin, input, outline, { lifeMs: LEASE_MS });
  await serveWith(url, sum, { models: [A] });
  expect(await answer).toMatchObject({ code: 'TOO_LARGE' });
  expect((await readStatus(as('client', url))).failures).toMatchObject([{ code: 'TOO_LARGE' }]);
});

test("the worker's cache keeps to its budget, and gives out nothing that has changed", () => {
  const cache = new CiphertextCache(25);
  const entries = [10, 11, 12, 30].map((size) => new Uint8Array(size));
  const [first, second, third, large] = entries.map((entry) => digestOfParts(entry));
  cache.add(first, entries[0]);
  cache.add(second, entries[1]);
  cache.get(first);
  cache.add(third, entries[2]);
  cache.add(large, entries[3]);
  expect([first, second, third, large].map((digest) => cache.get(digest)?.length)).toEqual([
    10,
    undefined,
    12,
    undefined,
  ]);
  cache.get(first)![0] ^= 1;
  expect(cache.get(first)).toBeUndefined();
});

test("the released ACL still serves softmax jobs and status, and a model's job names the remedy", async () => {
  const { url, admin } = await startRedis();
  for (const line of readFileSync('test/fixtures/acl-v1.txt', 'utf8').trim().split('\n').slice(1)) {
    const [, user, ...rules] = line.replace(/>\S+/, '>hunter2@/').split(' ');
    await admin.call('ACL', 'SETUSER', user, 'resetkeys', '-@all', ...rules);
  }
  const client = await rawClient(url);
  await serveWith(url, reverse);
  expect(String(await client.evaluate(fakeJob()))).toBe('boj');
  expect(await admin.acl('LOG')).toEqual([]);
  expect((await readStatus(as('client', url))).workers).toHaveLength(1);
  await expect(client.evaluate(modelJob([1]))).rejects.toThrow(/denied.*ACL/);
  await expect((await serveWith(url, sum, { models: [A] })).served).rejects.toThrow(/denied.*ACL/);
  await admin.acl('LOG', 'RESET');
});
