// Outliers, special values and masks: each is right or refused.
import { expect, test } from 'vitest';
import { roundOutward, roundRanges, scoresKey } from '../../tensor/ranges.js';
import { flat, plain } from './plain.js';
import { randomOf } from './random-program.js';
import { bitsOf, compileToy, toyParties } from './support.js';

const parties = toyParties();
const { array } = randomOf(13);
const refusal = (code: string, message: RegExp) => ({ code, message: expect.stringMatching(message) });

const weighted = (t, { x, y }) => t.multiply(t.apply(x, Math.exp), y);
const withOutlier = (outlier) =>
  Array.from({ length: 40 }, () => ({ x: array([], 2), y: array([], 2, 3) })).with(17, outlier);

test('a prediction holds on the one sample that is an outlier', async () => {
  const samples = withOutlier({ x: -7, y: 3e3 });
  const program = await compileToy(weighted, samples, { bits: 8 });
  for (const sample of samples) {
    const bits = bitsOf(await parties.run(program, sample), weighted, sample, samples);
    expect(bits).toBeGreaterThanOrEqual(program.predicted.bits);
  }
});

test('an outlier that no circuit gets right is refused', async () => {
  await expect(compileToy(weighted, withOutlier({ x: -12, y: 5e6 }))).rejects.toMatchObject(
    refusal('CANNOT_PLAN', /Cannot deliver 10 bits.*outliers/),
  );
});

test.each([
  ['in one sample of many', 999, 999],
  ['that is no whole number', 99.9, 99.9],
  ['that no sample has', 999, 1200],
])("a function's special case is refused: one %s", async (_, special, largest) => {
  const samples = Array.from({ length: 40 }, () => ({ x: array([4], 40, 50) })).with(17, { x: [1, 2, largest, 3] });
  await expect(compileToy((t, { x }) => t.apply(x, (v) => (v === special ? 0 : v)), samples)).rejects.toMatchObject(
    refusal('CANNOT_PLAN', /apply 1, which jumps near 100/),
  );
});

const scores = { x: array([4, 4], 3) };
const causal = (row, place) => place <= row;
const additive = (low: number) => scores.x.map((own, row) => own.map((_, place) => (causal(row, place) ? 0 : low)));
const masked = (t, { x }) => t.softmax(x, { mask: causal });

test.each<[string, any]>([
  ['a function of 0 and -Infinity', (t, { x }) => t.softmax(x, { mask: (r, p) => (p <= r ? 0 : -Infinity) })],
  ['an added -5000', (t, { x }) => t.softmax(t.add(x, additive(-5000)))],
  ['an added -3.4e38', (t, { x }) => t.softmax(t.add(additive(-3.4e38), x))],
  ['a mask beside one lowered row', (t, { x }) => t.softmax(t.add(x, [[0], [-5000], [0], [0]]), { mask: causal })],
  ['a subtracted 1e9', (t, { x }) => t.softmax(t.subtract(x, additive(1e9)))],
  ['a mask on scores that are all lowered by 5000', (t, { x }) => t.softmax(t.add(x, -5000), { mask: causal })],
])('%s hides the right places', async (_, fn) => {
  const program = await compileToy(fn, [scores]);
  expect(bitsOf(await parties.run(program, scores), masked, scores, [])).toBeGreaterThan(program.predicted.bits);
});

test('an added mask keeps its other values, and a row that it lowers as a whole', async () => {
  const bias = [[0, -2, -1e4, 1], [-1e4, -1e4, -1e4, -1e4], [3, 0, 0, -1e4], [0, 0, 0, 0]]; // prettier-ignore
  const fn = (t, { x }) => t.softmax(t.add(x, bias));
  const program = await compileToy(fn, [scores]);
  expect(bitsOf(program.simulate(scores), fn, scores, [])).toBeGreaterThan(program.predicted.bits);
});

test.each<[string, RegExp, any]>([
  ['BAD_ARGUMENT', /mask of softmax 1.*-1000000000/, (t, x) => t.softmax(x, { mask: (r, p) => (p <= r ? 0 : -1e9) })],
  ['BAD_ARGUMENT', /mask of attention 1/, (t, x) => t.attention(x, x, x, { mask: (r, p) => (p <= r ? 0 : -1e4) })],
  ['BAD_ARGUMENT', /mask of softmax 1/, (t, x) => t.softmax(x, { mask: async (r, p) => p <= r })],
  ['BAD_ARGUMENT', /mask of softmax 1.*additive mask/, (t, x) => t.softmax(x, { mask: additive(-1e4) })],
  ['BAD_ARGUMENT', /add 1.*additive mask/, (t, x) => t.softmax(t.add(x, additive(-Infinity)))],
  ['CANNOT_PLAN', /softmax 1 spread over.*`mask`/, (t, x) => t.softmax(t.multiply(t.add(x, additive(-1e4)), 0.5))],
])('a mask that cannot be read is refused by name: %s %s', async (code, message, fn) => {
  await expect(compileToy((t, { x }) => fn(t, x), [scores])).rejects.toMatchObject(refusal(code, message));
});

test('an added constant is no mask for scores that could outweigh it', async () => {
  const samples = [scores, { x: plain.multiply(scores.x, 60) }];
  await expect(compileToy((t, { x }) => t.softmax(t.add(x, additive(-300))), samples)).rejects.toMatchObject(
    refusal('CANNOT_PLAN', /before softmax 1 is too small/),
  );
});

test('samples that differ only a little give the same ranges and steps', async () => {
  const fn = (t, { x }) => t.softmax(t.apply(t.multiply(x, x), Math.sin));
  const [a, b] = await Promise.all(
    [0.7123, 0.7124].map((top) => compileToy(fn, [{ x: [0.3 * top, top, -0.4 * top] }])),
  );
  const circuitOf = (program) => Buffer.from(program.save()).toString('latin1').split('"circuit"')[1].slice(0, -32);
  expect(a.inputs).toEqual(b.inputs);
  expect(circuitOf(a)).toEqual(circuitOf(b));
});

test('a range is rounded outward by at most 1/32, once, and scores by at most a half', () => {
  for (const value of flat([1e-9, 1, 1e9].map((size) => array([50], size)))) {
    const [low, high] = roundOutward([value, value]);
    expect(low < value && value < high && high - low <= Math.abs(value) / 32).toBe(true);
    expect(roundOutward([low, high])).toEqual([low, high]);
  }
  expect(roundRanges({ [scoresKey('s')]: [[4996.7, 5003.2]] })).toEqual({ [scoresKey('s')]: [[4996.5, 5003.5]] });
});
