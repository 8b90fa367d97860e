// ReLU, encrypted masks and changes of shape, where random programs do not look.
import { expect, test } from 'vitest';
import { polynomialDepth, polynomialValue } from '../../he/polynomial/chebyshev.js';
import { reachOf } from '../../tensor/circuit/checks.js';
import { fitStep } from '../../tensor/lowering/step-fit.js';
import { build } from './plain.js';
import { randomOf } from './random-program.js';
import { bitsOf, columnBitsOf, compileToy, toyParties } from './support.js';

const parties = toyParties();
const { array, next } = randomOf(31);
const relu = (t, { x }) => t.relu(x);

test.each([4, 9, 14, 19, 24])('a step for %i bits holds on all that its alarm lets pass', (bits) => {
  const { chain } = fitStep(2 ** -bits);
  const end = 2 * reachOf(polynomialDepth(chain[0].length - 1));
  const points = build([4001], ([i]) => [end * (i / 2000 - 1), (-1) ** i * end * 2 ** (-i / 130)]).flat();
  let [worst, largest] = [0, 0];
  for (const u of points) {
    const step = chain.reduce((value, polynomial) => {
      const result = polynomialValue(polynomial, value);
      largest = Math.max(largest, Math.abs(result));
      return result;
    }, u);
    worst = Math.max(worst, Math.abs(u * step - Math.max(u, 0)));
  }
  expect(worst).toBeLessThan(1.02 * 2 ** -bits);
  expect(largest).toBeLessThan(1.995);
});

test.each([10, 16])('a ReLU of %i bits keeps them on ciphertexts, at every distance from its corner', async (bits) => {
  const samples = [{ x: array([400], 5) }];
  const program = await compileToy(relu, samples, { bits });
  const inputs = { x: build([400], ([i]) => (i === 1 ? 0 : (-1) ** i * 8 * 2 ** (-i / 16))) };
  expect(bitsOf(await parties.run(program, inputs), relu, inputs, samples)).toBeGreaterThan(program.predicted.bits);
});

test('a value beyond the range of a ReLU rings its alarm on ciphertexts', async () => {
  const fn = (t, { x }) => t.relu(t.sum(x, 1));
  const program = await compileToy(fn, [
    {
      x: [
        [1, -0.9],
        [-1, 0.9],
        [0, 0],
      ],
    },
  ]);
  for (const value of [0.1, -0.1, 1.5]) {
    const x = [
      [value, value],
      [0, 0],
      [0, 0],
    ];
    await expect(parties.run(program, { x })).rejects.toMatchObject({ code: 'OUT_OF_RANGE', message: /relu 1/ });
  }
});

test('a ReLU that no sample reaches still gives what reaches it', async () => {
  const fn = (t, { x }) => t.add(t.relu(x), x);
  const samples = [{ x: [-4, -0.1, -2] }];
  const inputs = { x: [1, -3, 0.01] };
  expect(bitsOf(await parties.run(await compileToy(fn, samples), inputs), fn, inputs, samples)).toBeGreaterThan(10);
});

test('small columns keep their bits through slice, concat, reshape and relu', async () => {
  const sizes = [1e5, 1, 1e-4, 30];
  const samples = Array.from({ length: 8 }, () => ({ x: build([6, 4], ([, j]) => sizes[j] * (2 * next() - 1)) }));
  const fn = (t, { x }) => {
    const turned = t.concat([t.slice(x, 1, 2, 3), t.slice(x, 1, 0, 2), t.slice(x, 1, 3)], 1);
    return t.relu(t.reshape(turned, [2, 3, 4]));
  };
  const result = await parties.run(await compileToy(fn, samples), samples[3]);
  expect(columnBitsOf(result, fn, samples[3], samples)).toBeGreaterThan(10);
});

const masked = (t, { x, seen }) => t.softmax(x, { mask: seen });

test('an encrypted mask may hide any places, whichever the samples hid', async () => {
  const samples = Array.from({ length: 4 }, () => ({ x: array([3, 5], 8, 20), seen: build([3, 5], () => 1) }));
  const program = await compileToy(masked, samples);
  const { x } = samples[0];
  const lowest = x.map((row) => row.map((score) => Number(score === Math.min(...row))));
  for (const seen of [lowest, build([3, 5], ([row, place]) => Number(place <= row + 1))]) {
    const inputs = { x, seen };
    expect(bitsOf(await parties.run(program, inputs), masked, inputs, samples)).toBeGreaterThan(program.predicted.bits);
  }
  expect(() => program.simulate({ x, seen: lowest.with(1, [1, 0, 0.5, 0, 0]) })).toThrow(
    'seen[1][2] is part of a mask',
  );
  const blind = { x, seen: lowest.with(1, [0, 0, 0, 0, 0]) };
  await expect(parties.run(program, blind)).rejects.toMatchObject({ code: 'OUT_OF_RANGE' });
  await expect(compileToy(masked, [blind])).rejects.toThrow('hides a whole row');
});

test('an encrypted padding mask broadcasts over a batch, beside a public one that is added', async () => {
  const future = build([3, 3], ([row, place]) => (place > row ? -10000 : 0));
  const fn = (t, { x, padding }) => t.softmax(t.add(x, future), { mask: t.reshape(t.subtract(1, padding), [2, 1, 3]) });
  const samples = Array.from({ length: 4 }, () => ({
    x: array([2, 3, 3], 3),
    padding: [
      [0, 0, 1],
      [0, 0, 0],
    ],
  }));
  const program = await compileToy(fn, samples, { ranges: { padding: [0, 1] } });
  const inputs = {
    x: samples[1].x,
    padding: [
      [0, 0, 0],
      [0, 1, 1],
    ],
  };
  expect(bitsOf(await parties.run(program, inputs), fn, inputs, samples)).toBeGreaterThan(program.predicted.bits);
});

test.each<[string, (t, x) => unknown]>([
  ['comes from add 1, which may give more than 0 and 1', (t, x) => t.softmax(x, { mask: t.add(x, 1) })],
  ['x[0][0] is part of a mask', (t, x) => t.softmax(x, { mask: x })],
  ['which only t.softmax takes', (t, x) => t.attention(x, x, x, { mask: x })],
  ['the 6 values of [2, 3] do not fill [4, -1]', (t, x) => t.reshape(x, [4, -1])],
  ['of which one may be -1', (t, x) => t.reshape(x, [-1, -1])],
  ['the end of slice 1 to be a whole number from -3 to 3', (t, x) => t.slice(x, 1, 0, 4)],
  ['after its start, 2', (t, x) => t.slice(x, 1, 2, -1)],
  ['in one list', (t, x) => t.concat(x, x)],
  ['[2, 3], [3] may differ only on axis 0', (t, x) => t.concat([x, [1, 2, 3]])],
  ['with the same batch axis', (t, x) => t.attention(t.reshape(x, [1, 2, 3]), x, x)],
])('a mistake is named: %s', async (message, fn) => {
  await expect(compileToy((t, { x }) => fn(t, x), [{ x: array([2, 3]) }])).rejects.toThrow(message);
});
