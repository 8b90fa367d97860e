import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { planParts } from '../../attention/service/request.js';
import { loadJob, saveJob } from '../../attention/softmax/job-format.js';
import { dryRunTask, SOFTMAX_PROGRAMS } from '../../attention/softmax/programs.js';
import { keyName } from '../../he/keys/key-id.js';
import { paramsNamed } from '../../he/params.js';
import { packedSize } from '../../he/ring/limbs.js';
import { millisecondsOf } from '../../he/ring/work.js';
import { sealJob } from '../../jobs/envelope.js';
import { awaitBeat, beat, createPulse, rest, watchPulse } from '../../jobs/pulse.js';
import { JobRunner } from '../../jobs/runner.js';
import { openLocalWorker } from '../../service.js';
import { JOB_FIELDS, TENSOR_PROGRAMS } from '../../tensor/program/job.js';
import { eventually, outcomes, rawClient, startRedis, toyClient, toyWorker } from '../queue/support.js';

const n16 = paramsNamed('n16');
const noKeys = { keys: [], readKey: () => Promise.reject(new Error('No key may be read.')) };

/** A well-formed job that no planner would make: each of its 24 rounds bootstraps every ciphertext twice. */
function endlessJob(params = n16, count = 64) {
  const level = 3;
  const refreshBase = { level: 7, bound: 1 };
  const round = { level, carry: 0, refreshBase, probe: 0, sumLevel: 4, interval: [1, 2], root: [1, 1], rootLevel: 4 };
  const plan = {
    width: 4,
    dim: count,
    inputLevel: 4,
    exponential: [1, 1],
    rounds: Array(24).fill(round),
    outputLevel: 0,
  };
  const c0 = new Uint8Array(packedSize(params, { limbs: 5, special: 0 }));
  return saveJob({
    owner: { params, keyFingerprint: '0'.repeat(16) },
    tag: 'endless',
    program: { name: 'softmax', plan, center: 0 },
    layout: { rows: params.slots, dim: count, lanes: params.slots },
    ciphertexts: Array(count).fill({ level: 4, scale: params.scale, c0, c1: new Uint8Array(32) }),
  });
}

function openRunner(options = {}) {
  const runner = new JobRunner({ ...SOFTMAX_PROGRAMS, ...TENSOR_PROGRAMS }, { device: 'cpu', threads: 1, ...options });
  onTestFinished(() => runner.close());
  return runner;
}

test('a worker refuses a job of hours by default, before it asks for a key, and serves on', async () => {
  const { url } = await startRedis();
  const [raw, client, worker] = await Promise.all([rawClient(url), toyClient(url), toyWorker(url)]);
  await expect(raw.evaluate({ job: endlessJob(), ...noKeys })).rejects.toMatchObject({
    code: 'TOO_LARGE',
    message: expect.stringMatching(/more work than the 1800 s of one core.*--max-work/),
  });
  await client.expectRight();
  await eventually(() => expect(outcomes(worker)).toEqual(['refused', 'done']));
});

test("the planner's heaviest shape is far below the default ceiling", async () => {
  const [part] = await planParts(n16, { rows: 16384, dim: 128, range: [-4096, 0] }, () => undefined);
  expect(millisecondsOf(n16, dryRunTask(n16, part).work) / 1000).toBeLessThan(1800 / 20);
});

test('--max-work sets the ceiling', async () => {
  const { url } = await startRedis();
  const [raw] = await Promise.all([rawClient(url), toyWorker(url, '--max-work', '7')]);
  const job = endlessJob(paramsNamed('insecure-n12'));
  await expect(raw.evaluate({ job, ...noKeys })).rejects.toThrow(/more work than the 7 s/);
});

test('the dry run stops at the ceiling, however much work lies beyond it', async () => {
  const stepsUntilRefusal = async (maxWorkSeconds: number) => {
    let steps = 0;
    const run = { job: endlessJob(paramsNamed('insecure-n12')), ...noKeys, checkAbort: () => void steps++ };
    await expect(openRunner({ maxWorkSeconds }).run(run)).rejects.toMatchObject({ code: 'TOO_LARGE' });
    return steps;
  };
  expect(await stepsUntilRefusal(1)).toBeLessThan((await stepsUntilRefusal(10)) / 4);
});

test('a dry run can be aborted', async () => {
  let steps = 0;
  const checkAbort = () => {
    if (++steps === 100) throw new Error('Enough.');
  };
  const job = endlessJob(paramsNamed('insecure-n12'));
  await expect(openRunner().run({ job, ...noKeys, checkAbort })).rejects.toThrow('Enough.');
});

/** Sums of nothing over the largest tensor. They take no ring operation, and the job has none of its 256 inputs. */
function jobOfSums(count: number) {
  const params = paramsNamed('insecure-n12');
  const layout = { shape: [2 ** 19], bits: [[...Array(19).keys()]] };
  const step = { label: 'sum', layout, scale: 1, bound: 1, level: 0 };
  const sums = Array(count).fill({ ...step, kind: 'sum', inputs: [0], joint: layout, summed: [] });
  const steps = [{ ...step, kind: 'input', inputs: [] }, ...sums];
  const program = { ...JOB_FIELDS, steps, outputs: [{ step: count, level: 0 }], constants: [] };
  const ciphertexts = loadJob(endlessJob(params, 1)).ciphertexts;
  return sealJob({ owner: { params, keyFingerprint: '0'.repeat(16) }, tag: '', program, ciphertexts });
}

test("checking a program's steps shows signs of life, and counts toward the ceiling", async () => {
  const checkAbort = vi.fn();
  const run = { job: jobOfSums(2000), ...noKeys, checkAbort };
  await expect(openRunner().run(run)).rejects.toThrow(/1 ciphertexts for 256/);
  expect(checkAbort.mock.calls.length).toBeGreaterThan(2000);
  await expect(openRunner({ maxWorkSeconds: 0.1 }).run(run)).rejects.toMatchObject({ code: 'TOO_LARGE' });
});

test('only a thread that works and does not beat counts as stalled', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const [pulse, onStall] = [createPulse(), vi.fn()];
  watchPulse(pulse, 1000, onStall);
  for (let i = 0; i < 10; i++) {
    beat(pulse);
    vi.advanceTimersByTime(900);
  }
  rest(pulse);
  vi.advanceTimersByTime(9000);
  expect([onStall.mock.calls.length, awaitBeat(pulse, 0)]).toEqual([0, true]);
  beat(pulse);
  vi.advanceTimersByTime(9000);
  expect([onStall.mock.calls.length, awaitBeat(pulse, 20)]).toEqual([1, false]);
});

test('a key that is slow to come is not blamed on the device', async () => {
  const worker = await openLocalWorker({ params: 'insecure-n12', device: 'cpu', threads: 1, stallMs: 2000 });
  onTestFinished(() => worker.close());
  const toy = paramsNamed('insecure-n12');
  const job = endlessJob(toy, 1);
  const task = loadJob(job);
  const keys = dryRunTask(toy, task).keys.map((id) => ({ name: keyName(id), digest: '' }));
  const readKey = () => sleep(3000).then(() => Promise.reject(new Error('Too late.')));
  await expect(worker.evaluate({ job, keys, readKey })).rejects.toThrow('Too late.');
  expect(worker.failure.aborted).toBe(false);
});
