// Ways in which a softmax could give wrong numbers with no error.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { checkRowSums } from '../../attention/service/results.js';
import { openClient, openEvaluator, planSoftmax, type Client, type Evaluator } from '../../he-entry.js';
import { createSoftmax } from '../../index.js';
import { worstBits } from '../compare.js';
import { TOY, uniform } from '../he/kit.js';
import { expectedSoftmax, newFolder, QUIET_TOY } from './support.js';

const shape = { rows: 2, dim: 2, range: [-2, 2], params: TOY } as const;
const simulated = (options = {}) => createSoftmax({ ...QUIET_TOY, simulate: true, ...options });
let client: Client;
let evaluator: Evaluator;

beforeAll(async () => {
  const options = { ...QUIET_TOY, keys: newFolder() };
  client = await openClient(options);
  evaluator = await openEvaluator(options);
});
afterAll(() => Promise.all([client.close(), evaluator.close()]));

test.each([
  [true, false],
  [1, 0],
  [0, -Infinity],
])("a plan's mask may give %s where a place is seen, and %s where it is hidden", (seen, hidden) => {
  const plan = planSoftmax({ ...shape, mask: (row, place) => (place <= row ? seen : hidden) });
  expect(plan.unpack(plan.packValues(Float64Array.of(1, 2, 3, 4))).flat()).toEqual([1, 0, 3, 4]);
});

test.each([
  [0, -1e9],
  [1, -Infinity],
  [0, 0],
  [true, undefined],
])('a mask of %s and %s could be read in two ways, and is refused', (seen, hidden) => {
  const mask: any = (row, place) => (place <= row ? seen : hidden);
  expect(() => planSoftmax({ ...shape, mask })).toThrow(/the mask.*true/);
});

test('values whose weighted sum would wrap around at level 0 are refused, and those that fit are right', async () => {
  const plan = planSoftmax({ ...shape, rows: 1024, levelsLeft: 1 });
  const encrypted = (value: number, target) =>
    plan.packValues(new Float64Array(2048).fill(value)).map((slots) => client.encrypt(slots, target));
  expect(() => encrypted(3, { level: 1 })).toThrow(/holds 3, .*weighted sum.*levelsLeft: 2/);
  expect(() => encrypted(3, { level: 5 })).toThrow(/levelsLeft: 2/);
  await client.makeKeys(plan, { refresh: false });
  const scores = plan.packScores(uniform(2048, 1)).map((slots) => client.encrypt(slots, plan.input));
  const probabilities = await evaluator.softmax(plan, scores);
  for (const [value, scale] of [
    [1.9, 2 ** 48],
    [3, 2 ** 46],
  ]) {
    const sums = await evaluator.weightedSum(plan, probabilities, encrypted(value, { level: 1, scale }));
    expect(worstBits(client.decrypt(sums).subarray(0, 1024), () => value)).toBeGreaterThan(18);
  }
});

test.each([null, '1', NaN, -Infinity])('a slot that holds %s is not encrypted', (value: any) => {
  expect(() => client.encrypt([1, value], { level: 1 })).toThrow(/slot 1.*finite number/);
});

test('a refresh adds no error of its own to scores at a low scale', async () => {
  const plan = planSoftmax({ ...shape, rows: 1024, bits: 22 });
  await client.makeKeys(plan);
  const values = uniform(2048, 2);
  const scores = plan.packScores(values).map((slots) => client.encrypt(slots, { level: 3, scale: 2 ** 32 }));
  const result = plan.unpack((await evaluator.softmax(plan, scores)).map(client.decrypt)).flat();
  expect(worstBits(result, expectedSoftmax(values, 2))).toBeGreaterThan(22);
});

test('a row must sum to 1 as closely as its values are known', () => {
  const check = (last: number) => () =>
    checkRowSums({ rows: 1, dim: 2, lanes: 1 }, Float64Array.of(0.5, last), { error: 2 ** -12 });
  expect(check(0.5004)).not.toThrow();
  expect(check(0.51)).toThrow(/not probabilities/);
});

test('a range whose middle is no double gives the right probabilities', async () => {
  const softmax = await simulated();
  const [row] = await softmax([[2 ** 57, 2 ** 57 + 32]], { range: [2 ** 57, 2 ** 57 + 32] });
  expect(worstBits(row, expectedSoftmax([0, 32], 2))).toBeGreaterThan(19);
  await softmax.close();
});

test.each([{ dim: 2 }, { bits: 25 }])('%o is not ignored where only createSoftmax got it', async (option) => {
  const softmax = await simulated(option);
  await expect(softmax(Float64Array.of(0, 1, 0, 1), { range: [0, 1] })).rejects.toThrow(/Pass it to each call/);
  await expect(softmax([[0, 1]], { ...option, range: [0, 1], causal: 'false' as any })).rejects.toThrow(/causal/);
  await softmax.close();
});
