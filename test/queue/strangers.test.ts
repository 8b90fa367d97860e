// What the queue does for a gateway's users, with a stand-in for the evaluator.
import { randomBytes, randomUUID } from 'node:crypto';
import { expect, test } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { packedSize } from '../../he/ring/limbs.js';
import { openJob, sealJob, sealResult } from '../../jobs/envelope.js';
import { CiphertextCache } from '../../queue/ciphertext-cache.js';
import { digestOfParts } from '../../jobs/outline.js';
import { CiphermaxError } from '../../support/errors.js';
import { eventually, fakeJob, fakeKey, rawClient, serveWith, startRedis } from './support.js';

const MODEL = 'a'.repeat(64);
const owner = { params: paramsNamed('insecure-n12'), keyFingerprint: '0'.repeat(16) };
const ciphertext = {
  level: 0,
  scale: 1,
  c0: randomBytes(packedSize(owner.params, { limbs: 1, special: 0 })),
  c1: randomBytes(32),
};
const report = { device: '', bootstraps: 0, seconds: {}, counters: {} };

const jobOf = (stranger: string, tag = '') => ({
  ...fakeJob('', [fakeKey('a'), fakeKey('b')]),
  job: sealJob({ owner, tag, program: { name: 'echo' }, ciphertexts: [ciphertext] }),
  model: { digest: MODEL, held: () => [], stranger },
});
const echo = async ({ job }) => sealResult({ ...openJob(job), report });
const serve = (url: string, evaluate) => serveWith(url, evaluate, { models: [MODEL] });

test('a key is in Redis only while a worker fetches it, and ciphertexts are kept apart by user', async () => {
  const { url, admin } = await startRedis();
  const client = await rawClient(url);
  await serve(url, async (assignment) => {
    expect(await admin.keys('ciphermax:blob:[kp]*')).toEqual([]);
    expect(Buffer.from(await assignment.readKey(assignment.keys[1]))).toEqual(fakeKey('b').bytes);
    expect(await admin.keys('ciphermax:blob:[kp]*')).toEqual([]);
    return echo(assignment);
  });
  for (const job of [jobOf('1'), jobOf('2')]) {
    await client.evaluate(job);
    expect(job.readKey.mock.calls.map(([{ name }]) => name)).toEqual(['b']);
  }
  const digest = digestOfParts(ciphertext.c0, ciphertext.c1);
  client.release!([digest], '1');
  await eventually(async () => {
    expect(await admin.keys('ciphermax:blob:*')).toEqual([expect.stringMatching(`:2:${digest}$`)]);
  });

  const cache = new CiphertextCache(1e6);
  cache.add(digestOfParts(ciphertext.c0), ciphertext.c0, '1');
  expect(['1', '2'].map((user) => cache.get(digestOfParts(ciphertext.c0), user) !== undefined)).toEqual([true, false]);
});

test("a user's jobs go to the worker that had the last, unless it is busy or gone", async () => {
  const { url } = await startRedis();
  const client = await rawClient(url);
  let release: (() => void) | undefined;
  const evaluate = async (assignment) => {
    if (openJob(assignment.job).tag === 'slow') await new Promise<void>((resolve) => (release = resolve));
    return echo(assignment);
  };
  const workers = [await serve(url, evaluate), await serve(url, evaluate)];
  await eventually(async () => expect(await client.countWorkers(MODEL)).toBe(2));
  for (let i = 0; i < 6; i++) await client.evaluate(jobOf('1'));
  const [away, home] = workers.toSorted((a, b) => a.evaluate.mock.calls.length - b.evaluate.mock.calls.length);
  const counts = () => [home, away].map(({ evaluate }) => evaluate.mock.calls.length);
  expect(counts()).toEqual([6, 0]);

  const slow = client.evaluate(jobOf('1', 'slow'));
  await eventually(() => expect(release).toBeDefined());
  await client.evaluate(jobOf('1'));
  release!();
  await slow;
  expect(counts()).toEqual([7, 1]);
  await home.stop();
  await client.evaluate(jobOf('1'));
  expect(counts()).toEqual([7, 2]);
});

test('a job waits for the worker that keeps its cache until that is gone, and holds up no other', async () => {
  const { url } = await startRedis();
  const client = await rawClient(url);
  const id = randomUUID();
  const keptJob = () => ({ ...jobOf('1'), model: { ...jobOf('1').model, keeper: id } });
  const waiting: (() => void)[] = [];
  const evaluate = (assignment) => new Promise<void>((resolve) => waiting.push(resolve)).then(() => echo(assignment));
  const keeper = await serveWith(url, echo, { models: [MODEL], evaluator: { id, evaluate, description: '' } });
  const other = await serve(url, echo);
  await eventually(async () => expect(await client.countWorkers(MODEL)).toBe(2));
  const answers = [client.evaluate(keptJob()), client.evaluate(keptJob())];
  await eventually(() => expect(waiting).toHaveLength(1));
  await client.evaluate(jobOf('2'));
  waiting[0]();
  await eventually(() => expect(waiting).toHaveLength(2));
  waiting[1]();
  await Promise.all(answers);
  expect(other.evaluate).toHaveBeenCalledTimes(1);
  await keeper.stop();
  await client.evaluate(keptJob());
  expect(other.evaluate).toHaveBeenCalledTimes(2);
});

test.each(['OUT_OF_MEMORY', 'DEVICE_FAILED'] as const)('a job that ends in %s is not tried again', async (code) => {
  const { url } = await startRedis();
  const worker = await serve(url, () => Promise.reject(new CiphermaxError(code, 'Broken.')));
  await expect((await rawClient(url)).evaluate(jobOf('1'))).rejects.toMatchObject({ code });
  expect(worker.outcomes()).toEqual(['failed']);
});
