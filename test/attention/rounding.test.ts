// No decrypted value leaves the library with its noise.
import { cpSync } from 'node:fs';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { openClient, openEvaluator, planSoftmax, type Client, type Evaluator } from '../../he-entry.js';
import { gridStep, roundToGrid } from '../../he/grid.js';
import { paramsNamed } from '../../he/params.js';
import { createSoftmax } from '../../index.js';
import { worstBits } from '../compare.js';
import { TOY, uniform } from '../he/kit.js';
import { expectedSoftmax, gridBitsOf, newFolder, QUIET_TOY } from './support.js';

const [rows, dim, range] = [16, 4, [-1, 0] as const];
const scores = uniform(rows * dim, 1, -1, 0);
const expected = expectedSoftmax(scores, dim);
const keys = newFolder();
let client: Client;
let evaluator: Evaluator;

beforeAll(async () => {
  client = await openClient({ ...QUIET_TOY, keys });
  evaluator = await openEvaluator({ ...QUIET_TOY, keys });
});
afterAll(() => Promise.all([client.close(), evaluator.close()]));

test('a value moves by half a step at most, and a zero has no sign', () => {
  const property = fc.property(fc.double({ min: -1e6, max: 1e6, noNaN: true }), fc.nat(32), (value, bits) => {
    const [rounded] = roundToGrid(Float64Array.of(value), 2 ** -bits);
    expect(Number.isInteger(rounded * 2 ** bits) && !Object.is(rounded, -0)).toBe(true);
    expect(Math.abs(rounded - value)).toBeLessThanOrEqual(2 ** -(bits + 1));
  });
  fc.assert(property, { seed: 1 });
});

test('the grid is finer only where bits asks, and never reaches the noise', () => {
  const gridBits = (scaleBits, bits?) => -Math.log2(gridStep(paramsNamed(), 2 ** scaleBits, bits));
  expect([undefined, 10, 22, 23, 26.5, 52].map((bits) => gridBits(48, bits))).toEqual([24, 24, 24, 25, 29, 31]);
  expect([60, 40, 30].map((scaleBits) => gridBits(scaleBits))).toEqual([24, 20, 10]);
});

test.each([{}, { client: 'seal' as const }, { simulate: true }])('createSoftmax(%o) rounds', async (options) => {
  const softmax = await createSoftmax({ ...QUIET_TOY, keys, ...options });
  const [usual, fine] = [await softmax(scores, { range, dim }), await softmax(scores, { range, dim, bits: 28 })];
  await softmax.close();
  expect([usual, fine].map(gridBitsOf)).toEqual([24, 30]);
  expect(worstBits(fine, expected)).toBeGreaterThan(28);
});

test('nothing of the noise is left in a value on the grid, at any scale and with either key', async () => {
  const { slots } = paramsNamed(TOY);
  const values = uniform(slots, 2).map((x) => Math.round(16 * x) / 16 + 0);
  const publicKeys = newFolder();
  cpSync(keys, publicKeys, { recursive: true, filter: (path) => !/secret|evalu/.test(path) });
  const stranger = await openClient({ ...QUIET_TOY, keys: publicKeys });
  for (const sender of [client, stranger]) {
    for (const scale of [2 ** 22, 2 ** 33.3, 2 ** 48, 2 ** 58]) {
      expect(client.decrypt(sender.encrypt(values, { level: 1, scale }))).toEqual(values);
    }
  }
  await stranger.close();
});

test.each([
  [undefined, 24],
  [28, 30],
])("a plan's result with bits: %s is on its grid, stored or not, and as accurate as predicted", async (bits, grid) => {
  const plan = planSoftmax({ rows, dim, range, bits, params: TOY });
  await client.makeKeys(plan);
  const inputs = plan.packScores(scores).map((slots) => client.encrypt(slots, plan.input));
  const results = await evaluator.softmax(plan, inputs);
  const slots = client.load(evaluator.save(results)).map(client.decrypt);
  expect(slots).toEqual(results.map(client.decrypt));
  expect(gridBitsOf(slots[0])).toBe(grid);
  expect(plan.predicted.bits).toBeGreaterThanOrEqual(bits ?? 19);
  expect(worstBits(plan.unpack(slots).flat(), expected)).toBeGreaterThan(plan.predicted.bits);

  const bare = client.loadSeal(evaluator.saveSeal(results[0]));
  expect([client.decrypt(bare), client.decrypt(bare, { bits })].map(gridBitsOf)).toEqual([24, grid]);
  expect(() => client.decrypt(bare, { bits: 99 })).toThrow(/bits/);
});
