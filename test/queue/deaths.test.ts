import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { startCli } from '../../scripts/queue/processes.js';
import { openLocalWorker } from '../../service.js';
import { eventually, expectNothingLeft, killAlone, LONG, outcomes, scratch, serveWith } from './support.js';
import { startRedis, TOY, toyClient, toyWorker } from './support.js';

test('a job survives two workers that are killed in the middle of it', async () => {
  const { url, admin } = await startRedis();
  const client = await toyClient(url);
  const answered = client.expectRight(LONG);
  for (let deaths = 0; deaths < 2; deaths++) {
    const victim = await toyWorker(url, '--lock', '4');
    await victim.says(/job started/);
    await client.working();
    await killAlone(victim);
    expect(outcomes(victim)).toEqual([]);
  }
  const survivor = await toyWorker(url, '--lock', '8');
  await answered;
  await expectNothingLeft(admin);
  expect(await survivor.stop('SIGTERM')).toBe(0);
  expect(outcomes(survivor)).toEqual(['done']);
});

test('a job that takes longer than its lock stays with its worker', async () => {
  const { url, admin } = await startRedis();
  const [client, real] = await Promise.all([toyClient(url), openLocalWorker({ params: 'insecure-n12', threads: 1 })]);
  onTestFinished(() => real.close());
  let release!: () => void;
  const released = new Promise<void>((resolve) => (release = resolve));
  const slow = await serveWith(url, (job) => released.then(() => real.evaluate(job)), { lockMs: 4000 });
  const answered = client.expectRight();
  await eventually(() => expect(slow.evaluate).toHaveBeenCalled());
  const rival = await toyWorker(url, '--lock', '1');
  await sleep(7000);
  release();
  await answered;
  await expectNothingLeft(admin);
  expect([slow.outcomes(), rival.logs('job started')]).toEqual([['done'], []]);
});

test('a worker that freezes past its lock loses the job, and adds nothing when it wakes', async () => {
  const { url, admin } = await startRedis();
  const [client, frozen] = await Promise.all([toyClient(url), toyWorker(url, '--lock', '4')]);
  const answered = client.expectRight(LONG);
  await client.working();
  frozen.child.kill('SIGSTOP');
  const other = await toyWorker(url, '--lock', '8');
  await answered;
  expect(await other.stop('SIGTERM')).toBe(0);
  frozen.child.kill('SIGCONT');
  await eventually(() => expect(outcomes(frozen)).toEqual([expect.stringMatching(/lost|dropped/)]));
  await expectNothingLeft(admin);
  expect(outcomes(other)).toEqual(['done']);
  await client.expectRight();
});

test.each([
  ['with', false],
  ['without', true],
])('a job survives a restart of Redis %s its data', async (_, wipe) => {
  const { server, url, admin } = await startRedis('--appendonly', 'yes', '--appendfsync', 'always');
  const [client, worker] = await Promise.all([toyClient(url), toyWorker(url)]);
  const answered = client.expectRight(LONG);
  await client.working();
  await server.kill({ wipe });
  await client.waitsFor(/to come back/);
  await server.resume();
  await answered;
  await expectNothingLeft(admin);
  const uploads = client.heard.filter((progress) => 'message' in progress && /^Sending/.test(progress.message));
  expect(uploads).toHaveLength(wipe ? 2 : 1);
  await eventually(() => expect(outcomes(worker).filter((outcome) => outcome === 'done')).toHaveLength(1));
  expect(worker.logs('Redis is back')).toHaveLength(1);
});

test.each([
  ['finishes its job within the grace period', '600', ['done'], []],
  ['hands its job back when there is no time', '0', ['returned'], ['done']],
])('on SIGTERM a worker %s', async (_, grace, first, second) => {
  const { url, admin } = await startRedis();
  // A job that was left to its lock would not come round within this test.
  const [client, leaving] = await Promise.all([toyClient(url), toyWorker(url, '--grace', grace, '--lock', '600')]);
  const answered = client.expectRight(LONG);
  await client.working();
  expect(await leaving.stop('SIGTERM')).toBe(0);
  expect(await admin.zcard('ciphermax:workers')).toBe(0);
  const next = await toyWorker(url);
  await answered;
  await expectNothingLeft(admin);
  await eventually(() => expect([outcomes(leaving), outcomes(next)]).toEqual([first, second]));
});

test('a worker stops on SIGTERM while Redis is away', async () => {
  const { server, url } = await startRedis();
  const worker = await toyWorker(url);
  await server.kill();
  await worker.says(/Redis is away/);
  expect(await worker.stop('SIGTERM')).toBe(0);
});

test("a killed client's job expires, and is then dropped without being evaluated", async () => {
  const { url, admin } = await startRedis();
  const file = join(scratch(), 'scores.json');
  writeFileSync(file, '[[1, 2, 3]]');
  await killAlone(
    await startCli(['softmax', file, '--range=0,4', '--redis', url, ...TOY]).says(/Waiting for a worker/),
  );
  const [input] = await admin.keys('ciphermax:blob:input:*');
  expect(await admin.pttl(input)).toBeGreaterThan(0);
  await admin.pexpire(input, 1);
  const worker = await toyWorker(url);
  await expectNothingLeft(admin);
  await eventually(() => expect(worker.logs('job ended')).toMatchObject([{ outcome: 'dropped', keyBytes: 0 }]));
});
