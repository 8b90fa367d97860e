import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { orAbort } from '../../support/signals.js';
import { CiphermaxError } from '../../support/errors.js';
import { CHUNK_BYTES, readBlob, writeBlob } from '../../queue/blobs.js';
import { Health } from '../../queue/health.js';
import { KEY_LIFE_MS, LEASE_MS, MAX_JOB_BYTES, names } from '../../queue/protocol.js';
import { readStatus } from '../../queue/status.js';
import { uniforms } from '../../scripts/queue/sample.js';
import { eventually, expectNothingLeft, fakeJob, fakeKey, rawClient, reverse } from './support.js';
import { as, serveWith, startRedis } from './support.js';

const READ = { kind: 'job', maxBytes: MAX_JOB_BYTES };
const forEver = ({ signal }: any) => orAbort(new Promise<never>(() => {}), signal);

test('a blob comes back as it was at every size around a chunk, and expires as a whole', async () => {
  const { admin } = await startRedis();
  const source = Buffer.from(uniforms(1, 2 ** 21).buffer);
  for (const size of [0, 1, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, 11 * CHUNK_BYTES + 5]) {
    const bytes = source.subarray(3, 3 + size);
    await writeBlob(admin, `blob${size}`, bytes, { lifeMs: 600_000 });
    expect(bytes.equals((await readBlob(admin, `blob${size}`, READ))!)).toBe(true);
    expect(await admin.pttl(`blob${size}`)).toBeGreaterThan(0);
  }
  expect(await admin.dbsize()).toBe(6);
  expect(await readBlob(admin, 'absent', READ)).toBeUndefined();
});

test('an upload starts again when Redis loses a part of it', async () => {
  const { admin } = await startRedis();
  const bytes = Buffer.from(uniforms(2, 2 ** 21).buffer);
  const written = writeBlob(admin, 'blob', bytes, { lifeMs: 600_000 });
  await admin.flushall();
  await written;
  expect(bytes.equals((await readBlob(admin, 'blob', READ))!)).toBe(true);
});

test('a result that nobody wants is not stored, and a second one does not replace the first', async () => {
  const { admin } = await startRedis();
  const write = (text: string) => writeBlob(admin, 'result', Buffer.from(text), { lifeMs: 600_000, onlyBeside: 'in' });
  expect([await write('orphan'), await admin.dbsize()]).toEqual([false, 0]);
  await admin.set('in', '');
  expect([await write('first'), await write('second'), await admin.dbsize()]).toEqual([true, true, 2]);
  expect(String(await readBlob(admin, 'result', READ))).toBe('first');
});

test("a job's keys stay for as long as it waits", async () => {
  const { url, admin } = await startRedis();
  const client = await rawClient(url);
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const job = fakeJob();
  client.evaluate(job).catch(() => {});
  while (!(await admin.llen('ciphermax:softmax:wait'))) await sleep(10);
  const key = names.key(job.keys[0].digest);
  await admin.pexpire(key, KEY_LIFE_MS / 10);
  vi.advanceTimersByTime(LEASE_MS / 10);
  await eventually(async () => expect(await admin.pttl(key)).toBeGreaterThan(KEY_LIFE_MS / 2));
});

test('jobs that start together upload each key once, and again only when it has vanished', async () => {
  const { url, admin } = await startRedis();
  const client = await rawClient(url);
  const job = fakeJob('job', [fakeKey('a'), fakeKey('b')]);
  const answers = Promise.all([1, 2, 3].map((n) => client.evaluate({ ...job, job: Buffer.from(`job${n}`) })));
  await eventually(async () => expect(await admin.llen('ciphermax:softmax:wait')).toBe(3));
  expect(job.readKey).toHaveBeenCalledTimes(2);
  await admin.del(names.key(job.keys[1].digest));
  const worker = await serveWith(url, reverse);
  expect((await answers).map(String)).toEqual(['1boj', '2boj', '3boj']);
  expect(job.readKey.mock.calls.map(([{ name }]) => name)).toEqual(['a', 'b', 'b']);
  expect(worker.outcomes().filter((outcome) => outcome === 'done')).toHaveLength(3);
  await expectNothingLeft(admin);
});

test('a damaged key file and an oversized job are refused before they are sent', async () => {
  const { url, admin } = await startRedis();
  const client = await rawClient(url);
  const job = fakeJob();
  job.keys[0].bytes[0] ^= 1;
  await expect(client.evaluate(job)).rejects.toThrow(/a.key is damaged/);
  await expect(client.evaluate({ ...job, job: new Uint8Array(MAX_JOB_BYTES + 1) })).rejects.toThrow(/at most/);
  expect(await admin.keys('ciphermax:blob:*')).toEqual([]);
});

test('an abort stops the evaluation, and a client behind it hears that the worker is busy', async () => {
  const { url, admin } = await startRedis();
  const onProgress = vi.fn();
  const [first, second] = await Promise.all([rawClient(url), rawClient(url, { onProgress })]);
  const worker = await serveWith(url, (job) => (String(job.job) === 'endless' ? forEver(job) : reverse(job)));
  const stop = new AbortController();
  const aborted = expect(first.evaluate({ ...fakeJob('endless'), signal: stop.signal })).rejects.toThrow(/abort/);
  await eventually(() => expect(worker.evaluate).toHaveBeenCalled());
  const answer = second.evaluate(fakeJob());
  const message = 'Waiting for a worker to become free.';
  await eventually(() => expect(onProgress).toHaveBeenCalledWith({ status: 'waiting', message }));
  expect(await readStatus(as('client', url))).toMatchObject({
    jobs: { waiting: 1, active: 1 },
    workers: [{ busy: true }],
  });
  stop.abort();
  await aborted;
  expect(String(await answer)).toBe('boj');
  await expectNothingLeft(admin);
  expect(worker.outcomes()).toEqual(['dropped', 'done']);
});

test('closing a client ends its jobs and takes them off the queue', async () => {
  const { url, admin } = await startRedis();
  const client = await rawClient(url);
  const closed = expect(client.evaluate(fakeJob())).rejects.toMatchObject({ code: 'CLOSED' });
  await eventually(async () => expect(await admin.llen('ciphermax:softmax:wait')).toBe(1));
  await client.close();
  await closed;
  await expectNothingLeft(admin);
  await expect(client.evaluate(fakeJob())).rejects.toMatchObject({ code: 'CLOSED' });
});

test("a worker's own fault is tried again, three times in all", async () => {
  const { url } = await startRedis();
  const client = await rawClient(url);
  const fault = new CiphermaxError('DEVICE_FAILED', 'The device hung.');
  const worker = await serveWith(url, reverse);
  worker.evaluate.mockRejectedValueOnce(fault);
  expect(String(await client.evaluate(fakeJob()))).toBe('boj');
  worker.evaluate.mockRejectedValue(fault);
  await expect(client.evaluate(fakeJob())).rejects.toMatchObject({ code: fault.code, message: fault.message });
  expect(worker.outcomes()).toEqual(['failed', 'done', 'failed', 'failed', 'failed']);
});

test('a failing worker stands back for longer each time, and quits on a dead device', () => {
  const health = new Health();
  const fail = (code: any) => health.pauseAfter({ outcome: 'failed', error: new CiphermaxError(code, 'Why.') });
  expect(Array.from({ length: 7 }, () => fail('OUT_OF_MEMORY') / 1000)).toEqual([1, 2, 4, 8, 16, 30, 30]);
  expect(health.pauseAfter({ outcome: 'done' })).toBe(0);
  expect(Array.from({ length: 4 }, () => fail('DEVICE_FAILED') / 1000)).toEqual([1, 2, 4, 8]);
  expect(() => fail('DEVICE_FAILED')).toThrow(/5 times in a row, last with: Why/);
});

test('a job that has killed four workers fails instead of killing a fifth', async () => {
  const { url, admin } = await startRedis();
  const client = await rawClient(url);
  const failed = expect(client.evaluate(fakeJob())).rejects.toThrow(/4 workers died or hung on this job/);
  await eventually(async () => expect(await admin.llen('ciphermax:softmax:wait')).toBe(1));
  // As the fourth death leaves it: active, with no lock, and three stalls behind it.
  const id = await admin.rpoplpush('ciphermax:softmax:wait', 'ciphermax:softmax:active');
  await admin.hset(`ciphermax:softmax:${id}`, 'stc', 3);
  const worker = await serveWith(url, reverse, { lockMs: 4000 });
  await failed;
  expect(worker.evaluate).not.toHaveBeenCalled();
});

test('a corrupt result is an error, and never an answer', async () => {
  const { url, admin } = await startRedis();
  const client = await rawClient(url);
  const failed = expect(client.evaluate(fakeJob())).rejects.toThrow(/result is corrupt in Redis: the checksum/);
  await eventually(async () => expect(await admin.llen('ciphermax:softmax:wait')).toBe(1));
  const draft = randomUUID();
  await writeBlob(admin, draft, Buffer.from('boj'), { lifeMs: 600_000 });
  await admin.hset(draft, 0, 'bog');
  await admin.rename(draft, names.result((await admin.lindex('ciphermax:softmax:wait', 0))!));
  await failed;
  await expectNothingLeft(admin);
});
