// Columns of unlike sizes are each held to their own accuracy.
import { expect, test } from 'vitest';
import { loadProgram } from '../../he-entry.js';
import { seal, unseal } from '../../he/formats/container.js';
import { z } from 'zod';
import { build, plain } from './plain.js';
import { randomOf } from './random-program.js';
import { columnBitsOf, compileToy, toyParties } from './support.js';

const parties = toyParties();
const { next, array } = randomOf(11);

/** Each column lies within its spread of its mean. */
const table = (rows: number, means: number[], spreads = means.map((mean) => mean / 2)) =>
  build([rows, means.length], ([, j]) => means[j] + spreads[j] * (2 * next() - 1));
const MEANS = [52_000, 0.04, 2010, 47.61, 1.7e9];
const SPREADS = [30_000, 0.03, 12, 0.09, 3e4];
const standardized = (t, x) => t.divide(t.subtract(x, MEANS), SPREADS);
const [w, mixing] = [array([5, 3]), [[1e-4, 0, 2], [0, 1e-3, 1e6]]]; // prettier-ignore
const unlike = () => ({ x: table(16, [5e4, 0.04]) });

/** A function, a maker of its inputs, and the bits to ask for. */
const CASES: Record<string, [(t, inputs) => unknown, () => object, number?]> = {
  'a division by constants': [(t, { x }) => t.divide(x, [4000, 0.01]), () => ({ x: table(64, [4000, 0.01]) }), 16],
  'a standard scaler': [(t, { x }) => standardized(t, x), () => ({ x: table(32, MEANS, SPREADS) }), 16],
  'a network behind a standard scaler': [
    (t, { x }) => t.apply(t.matmul(standardized(t, x), w), Math.tanh),
    () => ({ x: table(32, MEANS, SPREADS) }),
  ],
  'a scaler of one row at a time': [(t, { x }) => standardized(t, x), () => ({ x: table(1, MEANS, SPREADS)[0] })],
  'a square': [(t, { x }) => t.multiply(x, x), unlike],
  'a square as a function': [(t, { x }) => t.apply(x, (value) => value * value), unlike],
  'a logarithm': [(t, { x }) => t.apply(x, Math.log), unlike],
  'an exponential': [(t, { x }) => t.apply(x, Math.exp), () => ({ x: table(16, [8, -8], [1, 1]) })],
  'a quotient': [(t, { x, y }) => t.divide(y, x), () => ({ ...unlike(), y: table(16, [3, 700]) })],
  'a sum with other sizes': [(t, { x, y }) => t.add(x, y), () => ({ ...unlike(), y: table(16, [1, 1e-4]) }), 16],
  'weights of unlike sizes': [(t, { x }) => t.matmul(x, mixing), unlike, 16],
  'encrypted weights that undo the sizes': [
    (t, { x, y }) => t.matmul(x, y),
    () => ({ ...unlike(), y: plain.transpose(table(8, [1e-5, 25])) }),
  ],
  'the variance of each column': [
    (t, { x }) => t.mean(((d) => t.multiply(d, d))(t.subtract(x, t.mean(x, 0))), 0),
    unlike,
  ],
  'an attention over such values': [(t, { q, x }) => t.attention(q, q, x), () => ({ q: array([16, 2]), ...unlike() })],
  'a norm': [(t, { x }) => t.rmsNorm(x), unlike],
  'columns made unlike by a constant': [(t, { x }) => t.multiply(x, [1e6, 1e-6]), () => ({ x: array([16, 2]) })],
  'values that are all tiny': [(t, { x }) => t.multiply(x, x), () => ({ x: array([16, 2], 1e-9) })],
  'a circuit deeper than the chain': [
    (t, { x }) => Array.from({ length: 30 }).reduce((held) => t.multiply(held, 0.99), x),
    unlike,
  ],
};

test.each(Object.keys(CASES))('each column is as accurate as predicted in %s', async (name) => {
  const [fn, make, bits = 10] = CASES[name];
  const [inputs, ...samples] = Array.from({ length: 13 }, make);
  const program = loadProgram((await compileToy(fn, samples, { bits })).save());
  expect(program.predicted.bits).toBeGreaterThanOrEqual(bits);
  for (const result of [await parties.run(program, inputs), program.simulate(inputs)])
    expect(columnBitsOf(result, fn, inputs, samples)).toBeGreaterThanOrEqual(program.predicted.bits);
});

const square = (t, { x }) => t.multiply(x, x);

test('one sample is enough to tell the columns apart, and each then has its own range', async () => {
  const program = await compileToy(square, [{ x: [5e4, 0.04] }]);
  const [large, small] = await parties.run(program, { x: [3e4, 0.02] });
  expect([large / 9e8, small / 4e-4]).toEqual([expect.closeTo(1, 4), expect.closeTo(1, 4)]);
  expect(() => program.simulate({ x: [5e4, 1] })).toThrow(/x\[1\] is outside its range, \[-0\.08\d*, 0\.08\d*\]/);
});

test('one sample of a table tells even its neighbouring sizes apart', async () => {
  const inputs = { x: [1e5, 3e3, 100, 3, 0.1, 3e-3] };
  const program = await compileToy(square, [inputs]);
  expect(columnBitsOf(program.simulate(inputs), square, inputs, [])).toBeGreaterThanOrEqual(program.predicted.bits);
});

test.each<[string, any, object]>([
  ['x', square, unlike()],
  ['subtract 1', (t, { x }) => standardized(t, x), { x: table(32, MEANS, SPREADS) }],
])('one declared range for all the columns of %s is refused, and not left to drown some', async (name, fn, sample) => {
  await expect(compileToy(fn, [sample], { ranges: { [name]: [-1e5, 1e5] } })).rejects.toThrow(
    `those of ${name} are far apart in size. Declare none`,
  );
});

test('rows that are far apart in size are held to their accuracy too', async () => {
  const { x } = unlike();
  const inputs = { x: plain.transpose(x) };
  const program = await compileToy(square, [inputs]);
  const result = plain.transpose(await parties.run(program, inputs));
  expect(columnBitsOf(result, square, { x }, [])).toBeGreaterThanOrEqual(program.predicted.bits);
});

test('a place that is small in the samples by chance may be large later', async () => {
  const [fn, x] = [(t, inputs) => t.apply(square(t, inputs), Math.sin), array([200])];
  const program = await compileToy(fn, [{ x: x.with(0, 1e-3).with(1, 0) }]);
  expect(program.simulate({ x: x.with(0, 1).with(1, 1) }).slice(0, 2)).toEqual(
    Array(2).fill(expect.closeTo(Math.sin(1), 3)),
  );
});

test.each<[string, any]>([
  ['what a norm gives beside an outlier', (t, { x }) => t.rmsNorm(t.multiply(x, [1, 1, 0.01]), { epsilon: 1 })],
  ['an unlikely class', (t, { x }) => t.softmax(t.add(x, [0, 0, -14]))],
  ['a sigmoid that is always near zero', (t, { x }) => t.apply(t.add(x, [0, 0, -9]), (v) => 1 / (1 + Math.exp(-v)))],
  [
    'a constant column less its mean',
    (t, { x }) => t.subtract(t.add(t.multiply(x, [1, 1, 0]), 0.3), [0, 0, 0.1 + 0.2]),
  ],
])('%s is no small column, and costs nothing more', async (_, fn) => {
  const program = await compileToy(fn, [{ x: array([20, 3], 3) }]);
  expect(Buffer.from(program.save()).includes('"frame"')).toBe(false);
});

test('a saved program whose units do not fit its input is refused', async () => {
  const format = { kind: 'program', version: 2, header: z.any() };
  const { header, payload } = unseal(format, (await compileToy(square, [{ x: [5e4, 0.04] }])).save());
  header.inputs[0].frame.units = { shape: [3], values: [1, 1, 1] };
  expect(() => loadProgram(seal(format, header, [payload]))).toThrow(/not those of its circuit/);
});
