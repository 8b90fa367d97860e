// The cases that random programs seldom reach.
import { expect, test } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { contentOf } from '../../tensor/program/program.js';
import { TOY } from '../he/kit.js';
import { plain } from './plain.js';
import { randomOf } from './random-program.js';
import { bitsOf, compileToy, toyParties } from './support.js';

const parties = toyParties();
const { array } = randomOf(7);
const causal = (row, place) => place <= row;
const [w, batch] = [array([6, 6], 0.6), array([2, 4, 3])];

/** A function, and a maker of its inputs. */
const CASES: Record<string, [(t, inputs) => unknown, () => object]> = {
  'attention with heads of 4 and a causal mask': [
    (t, { q, k }) => t.attention(q, k, t.add(k, 1), { heads: 3, mask: causal }),
    () => ({ q: array([5, 12]), k: array([7, 12]) }),
  ],
  'attention with heads of 3': [
    (t, { x }) => t.attention(x, t.matmul(x, w), x, { heads: 2 }),
    () => ({ x: array([3, 6]) }),
  ],
  'attention on more queries than a ciphertext holds': [
    (t, { x }) => t.attention(x, x, x, { heads: 2, mask: causal }),
    () => ({ x: array([20, 16]) }),
  ],
  'attention of one query on more keys than a ciphertext holds': [
    (t, { q, k }) => t.attention(q, k, t.add(k, 1), { heads: 3 }),
    () => ({ q: array([1, 48]), k: array([70, 48]) }),
  ],
  'attention of one query with one head': [
    (t, { q, k }) => t.attention(q, k, k),
    () => ({ q: array([1, 32]), k: array([40, 32]) }),
  ],
  'attention on a batch, with heads of 3 and a mask for each sequence': [
    (t, { q, k }) =>
      t.attention(q, k, t.add(k, 1), { heads: 2, mask: [[[1, 1, 0, 0]], [[1, 1, 1, 1]], [[0, 1, 1, 0]]] }),
    () => ({ q: array([3, 2, 6]), k: array([3, 4, 6]) }),
  ],
  'the largest of each row of five': [(t, { x }) => t.max(x, -1), () => ({ x: array([30, 5], 4, -2) })],
  'a reshape of odd sizes over several ciphertexts': [
    (t, { x }) => t.reshape(t.transpose(x), [3, -1, 5]),
    () => ({ x: array([3, 35, 33]) }),
  ],
  'slices and a constant, joined over several ciphertexts': [
    (t, { x }) => t.concat([t.slice(x, 0, -9), [Array(100).fill(0.5)], t.slice(x, 0, 3, 37)]),
    () => ({ x: array([50, 100]) }),
  ],
  'a joined divisor': [(t, { x }) => t.divide(1, t.concat([x, x, [2]])), () => ({ x: array([3], 1, 2) })],
  'a softmax with a row that sees nothing': [
    (t, { x }) =>
      t.softmax(x, {
        mask: [
          [true, false, true],
          [false, false, false],
        ],
      }),
    () => ({ x: array([2, 3], 6, 100) }),
  ],
  'a softmax over several ciphertexts': [(t, { x }) => t.softmax(x), () => ({ x: array([40, 70], 5) })],
  'a product of encrypted matrices over several ciphertexts': [
    (t, { a, b }) => t.transpose(t.matmul(a, b)),
    () => ({ a: array([20, 17]), b: array([17, 9]) }),
  ],
  'a constant for each matrix of a batch': [(t, { x }) => t.matmul(x, batch), () => ({ x: array([2, 5, 4]) })],
  'the sum of everything': [(t, { x }) => t.apply(t.mean(x), Math.exp), () => ({ x: array([3, 5], 1, 1) })],
  'a small spread on a large offset': [(t, { x }) => t.layerNorm(x), () => ({ x: array([3, 20], 1, 300) })],
  'large values': [(t, { x }) => t.apply(t.multiply(x, 1e3), (v) => v ** 2 + v), () => ({ x: array([5], 30) })],
  'small values': [(t, { x }) => t.multiply(x, t.sum(x)), () => ({ x: array([5], 1e-3, 2e-3) })],
  'a root and a logarithm': [
    (t, { x }) => t.apply(t.apply(x, Math.sqrt), Math.log),
    () => ({ x: array([30], 20, 25) }),
  ],
  'values that cancel on the way': [
    (t, { x }) => t.add(x, t.sum(t.subtract(x, t.mean(x)))),
    () => ({ x: array([6], 4) }),
  ],
};

test.each(Object.keys(CASES))('%s is right on ciphertexts', async (name) => {
  const [fn, make] = CASES[name];
  const [inputs, ...samples] = Array.from({ length: 12 }, make);
  const program = await compileToy(fn, samples);
  expect(program.predicted.bits).toBeGreaterThanOrEqual(10);
  expect(bitsOf(await parties.run(program, inputs), fn, inputs, samples)).toBeGreaterThanOrEqual(
    program.predicted.bits,
  );
});

test('typed arrays serve as rows, constants are folded, and a function may return several tensors', async () => {
  const rows = w.map((row) => Float32Array.from(row));
  const fn = (t, { x }) => ({ product: t.matmul(x, t.transpose(t.multiply(rows, 2))), same: x, total: t.sum(x) });
  const x = Float64Array.of(1, -2, 3, 0.5, 0, 1);
  const program = await compileToy(fn, [{ x, unused: 1 }]);
  const close = (values) => values.map((value) => expect.closeTo(value, 4));
  expect(await parties.run(program, { x, unused: 1 })).toEqual({
    product: close(plain.matmul(plain.multiply(w, 2), [...x])),
    same: close([...x]),
    total: expect.closeTo(3.5, 4),
  });
});

test('more bits give a finer circuit, and results lie on a grid near their accuracy', async () => {
  const [fn, samples] = [(t, { x }) => t.apply(x, Math.tanh), [{ x: array([50], 3) }]];
  const [rough, fine] = [await compileToy(fn, samples, { bits: 4 }), await compileToy(fn, samples, { bits: 20 })];
  expect(rough.predicted.seconds).toBeLessThan(fine.predicted.seconds);
  expect(bitsOf(await parties.run(fine, samples[0]), fn, samples[0], samples)).toBeGreaterThan(20);
  const steps = 2 ** Math.ceil(rough.predicted.bits + 4);
  expect((await parties.run(rough, samples[0])).every((value) => Number.isInteger(value * steps))).toBe(true);
});

const stylesOf = (program) =>
  contentOf(program, paramsNamed(TOY)).circuit.steps.flatMap((step) => (step.refresh ? [step.refreshStyle] : []));
/** Deeper than the chain. */
const shrunk = (t, x) => Array.from({ length: 30 }).reduce((held) => t.multiply(held, 0.99), x);

test('more bits than a plain bootstrap gives get one whose sine is undone', async () => {
  const [fn, samples] = [(t, { x }) => shrunk(t, x), [{ x: array([20], 300) }]];
  const program = await compileToy(fn, samples, { bits: 18 });
  expect(stylesOf(program)).toEqual(['straight']);
  expect(bitsOf(await parties.run(program, samples[0]), fn, samples[0], samples)).toBeGreaterThan(
    program.predicted.bits,
  );
});

test('a small row beside a large one gets a bootstrap with less noise', async () => {
  const fn = (t, { x }) => t.multiply(shrunk(t, x), [[1e-5], [1]]);
  const samples = [{ x: [array([64], 200), array([64])] }];
  const program = await compileToy(fn, samples);
  expect(stylesOf(program)).toEqual(['narrow']);
  expect(bitsOf(await parties.run(program, samples[0]), fn, samples[0], samples)).toBeGreaterThan(
    program.predicted.bits,
  );
});
