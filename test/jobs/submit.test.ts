import { expect, test } from 'vitest';
import { KeyFolder } from '../../he/keys/key-folder.js';
import { paramsNamed } from '../../he/params.js';
import { packedSize } from '../../he/ring/limbs.js';
import { workerMayHaveCaused } from '../../jobs/blame.js';
import { openJob, sealResult } from '../../jobs/envelope.js';
import { submitJob } from '../../jobs/submit.js';
import { CiphermaxError } from '../../support/errors.js';
import { newFolder } from '../attention/support.js';
import { TOY } from '../he/kit.js';

const params = paramsNamed(TOY);
const owner = { params, keyFingerprint: '0'.repeat(16) };
const folder = new KeyFolder(params, newFolder());
const at = (scale: number) => {
  const c0 = new Uint8Array(packedSize(params, { limbs: 1, special: 0 }));
  return { level: 0, scale, c0, c1: c0 };
};
const ciphertexts = [at(2 ** 40), at(2 ** 45)];
const report = { device: '', bootstraps: 0, seconds: {}, counters: {} };

/** The worker sends the job's own ciphertexts back, through `answer`. */
function submit(answer: (result) => Uint8Array) {
  const worker: any = { evaluate: async ({ job }) => answer({ ...openJob(job), report }) };
  const job = { owner, program: { name: 'echo' }, ciphertexts };
  return submitJob(worker, folder, { job, keys: [], expected: ciphertexts });
}

test('a result of the form that is due is handed on', async () => {
  const result = await submit(sealResult);
  expect(result.ciphertexts.map(({ scale }) => scale)).toEqual([2 ** 40, 2 ** 45]);
  expect(result.jobBytes).toBeGreaterThan(4 * ciphertexts[0].c0.length);
});

const changed = (change: object) => (result) => sealResult({ ...result, ...change });

test.each([
  ['is cut short', (result) => sealResult(result).subarray(0, -1), /cut short/],
  ['has a flipped bit', (result) => sealResult(result).map((byte, i) => (i === 999 ? byte ^ 1 : byte)), /checksum/],
  ['answers another job', changed({ tag: 'other' }), /another job/],
  ['is under other keys', changed({ owner: { params, keyFingerprint: '1'.repeat(16) } }), /other keys/],
  ['lacks a ciphertext', changed({ ciphertexts: ciphertexts.slice(1) }), /1 ciphertexts for 2/],
  ['has its ciphertexts swapped', changed({ ciphertexts: ciphertexts.toReversed() }), /where its circuit ends/],
])('a result that %s is blamed on the worker', async (_, answer, cause) => {
  const error = await submit(answer).catch((error) => error);
  expect(error.code).toBe('BAD_RESULT');
  expect(error.message).toMatch(cause);
  expect(error.message).toMatch(/Unless you trust the worker/);
  expect(error.message).not.toMatch(/Copy it/);
  expect(workerMayHaveCaused(error)).toBe(true);
});

test("a worker's own failure keeps its code, and is blamed on it too", async () => {
  const failure = new CiphermaxError('OUT_OF_RANGE', 'So I say.');
  expect(workerMayHaveCaused(failure)).toBe(false);
  const fail = () => {
    throw failure;
  };
  await expect(submit(fail)).rejects.toBe(failure);
  expect(workerMayHaveCaused(failure)).toBe(true);
});
