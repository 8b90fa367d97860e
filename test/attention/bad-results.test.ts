// A result that is wrong is an error, whatever made it so.
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { softmaxEvaluator } from '../../attention/block/parties.js';
import { accessEvaluator } from '../../client/evaluator.js';
import { EncryptedService } from '../../attention/service/encrypted-service.js';
import { RequestPool } from '../../attention/service/request-pool.js';
import { Lockstep } from '../../plugin/batch/lockstep.js';
import { mergeRequests } from '../../attention/service/merge.js';
import { SOFTMAX_PROGRAMS } from '../../attention/softmax/programs.js';
import { openClient, planSoftmax, type Client } from '../../he-entry.js';
import { Keyring } from '../../he/keys/keyring.js';
import { fromSealBytes } from '../../he/seal/bytes.js';
import { openResult, sealResult } from '../../jobs/envelope.js';
import { JobRunner } from '../../jobs/runner.js';
import { readFailure } from '../../queue/protocol.js';
import { worstBits } from '../compare.js';
import { TOY, uniform } from '../he/kit.js';
import { newFolder, QUIET_TOY } from './support.js';

const keys = newFolder();
const runner = new JobRunner(SOFTMAX_PROGRAMS, { device: 'cpu', threads: 1 });
const BAD_RESULT = (cause: RegExp) =>
  expect.objectContaining({ code: 'BAD_RESULT', message: expect.stringMatching(`${cause.source}.*make new ones`) });
let keyring: Keyring;
let client: Client;

beforeAll(async () => {
  keyring = await Keyring.open({ params: TOY, keys }, 'create');
  client = await openClient({ ...QUIET_TOY, keys });
});
afterAll(async () => (runner.close(), keyring.close(), client.close()));

/** A real worker, whose result ciphertexts pass through `change`. */
const workerThat = (change = (c) => c): any => ({
  evaluate: vi.fn(async (assignment) => {
    const result = openResult(await runner.run(assignment));
    return sealResult({ ...result, ciphertexts: result.ciphertexts.map(change) });
  }),
});
const serviceOver = (worker) => new EncryptedService(keyring, worker, { jobsAtOnce: 1 });
const request = { scores: Float64Array.of(-1, 0), rows: 1, dim: 2, range: [-1, 0] as const };

async function blockSoftmax(plan, slots, worker = workerThat()) {
  await client.makeKeys(plan);
  const evaluator = softmaxEvaluator(accessEvaluator(worker, keyring.folder, keyring.owner, QUIET_TOY), QUIET_TOY);
  return evaluator.softmax(
    plan,
    slots.map((values) => client.encrypt(values, plan.input)),
  );
}

describe.each([0, 2])('with %i levels left', (levelsLeft) => {
  const plan = planSoftmax({ rows: 3, dim: 4, range: [-4, 4], levelsLeft, params: TOY });
  const packed = (stray: number) => {
    const slots = plan.packScores(uniform(12, 1, -4, 4));
    slots[0][0] = stray;
    return slots;
  };

  test('one slot far outside the range is an error, however the result travels', async () => {
    const results = await blockSoftmax(plan, packed(300));
    const inSeal = results.map(client.saveSeal);
    for (const list of [results, client.load(client.save(results)), inSeal.map(client.loadSeal)]) {
      expect(() => plan.unpack(list.map(client.decrypt))).toThrow(BAD_RESULT(/noise.*range/));
    }
    const foreign = inSeal.map((bytes) => keyring.decryptor.decrypt(fromSealBytes(keyring.owner.params, bytes)));
    expect(() => plan.unpack(foreign)).toThrow(BAD_RESULT(/noise.*range/));
  });

  test('rows that do not sum to 1 are an error, unless the caller made them so', async () => {
    const tooSmall = (c) => keyring.encryptor.encrypt(Float64Array.of(0.05), c);
    const results = await blockSoftmax(plan, packed(0), workerThat(tooSmall));
    for (const list of [results, client.load(client.save(results))]) {
      expect(() => plan.unpack(list.map(client.decrypt))).toThrow(BAD_RESULT(/not probabilities/));
    }
    const [percent] = (await blockSoftmax(plan, packed(0))).map(client.decrypt);
    percent.forEach((p, slot) => (percent[slot] = 100 * p));
    expect(plan.unpack([percent])[0].reduce((a, b) => a + b)).toBeCloseTo(100, 3);
  });
});

test.each([512, 500])('%i rows of values that are no probabilities unpack, even as large as noise', (rows) => {
  const plan = planSoftmax({ rows, dim: 4, range: [-4, 4], params: TOY });
  const values = uniform(4 * rows, 2, -90, 90);
  const packed = plan.packValues(values);
  const decrypted = packed.map((slots) => client.decrypt(client.encrypt(slots, { level: 1 })));
  for (const list of [packed, decrypted, decrypted.map((slots) => [...slots])]) {
    expect(worstBits(plan.unpack(list).flat(), values)).toBeGreaterThan(24.9);
  }
});

test.each([
  ['scale', (c) => ({ ...c, scale: 1.01 * c.scale })],
  ['level', (c) => keyring.encryptor.encrypt(Float64Array.of(0.5), { ...c, level: 1 })],
])('a result at another %s is refused before it is decrypted', async (_, change) => {
  const decrypt = vi.spyOn(keyring.decryptor, 'decrypt');
  const refusal = BAD_RESULT(/where its circuit ends/);
  await expect(serviceOver(workerThat(change)).run(request)).rejects.toEqual(refusal);
  expect(decrypt).not.toHaveBeenCalled();
  decrypt.mockRestore();
  const plan = planSoftmax({ rows: 1, dim: 2, range: request.range, params: TOY });
  await expect(blockSoftmax(plan, plan.packScores(request.scores), workerThat(change))).rejects.toEqual(refusal);
});

test.each(['CANNOT_PLAN', 'TOO_LARGE', 'OUT_OF_RANGE', 'BAD_RESULT'])(
  'merged calls are not tried one by one after a worker causes %s',
  async (code) => {
    const worker =
      code === 'BAD_RESULT'
        ? workerThat((c) => ({ ...c, c0: c.c1 }))
        : { evaluate: vi.fn(() => Promise.reject(readFailure(`${code}: Says the worker.`))) };
    const group = new Lockstep(new RequestPool(mergeRequests(serviceOver(worker), 1)), 2);
    const results = await Promise.allSettled([request, request].map((each) => group.run(each)));
    expect(results).toMatchObject(Array(2).fill({ reason: { code } }));
    expect(worker.evaluate).toHaveBeenCalledOnce();
  },
);
