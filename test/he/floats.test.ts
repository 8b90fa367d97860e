import fc from 'fast-check';
import { expect, test } from 'vitest';
import { diagonalOf } from '../../he/linear/entries.js';
import type { RealMatrix } from '../../he/linear/matrix.js';
import { PlainProducts } from '../../he/linear/plain-product.js';
import { paramsNamed } from '../../he/params.js';
import { loadAddon } from '../../he/ring/addon.js';
import { Simulator } from '../../he/simulator.js';

const { floatKernels } = loadAddon();
const wavy = (length: number, seed: number) => Float64Array.from({ length }, (_, i) => Math.sin(seed + i * i));
const multiples = (length: number, step: number) => Int32Array.from({ length }, (_, i) => i * step);
const RUNS = { seed: 1, numRuns: 60 };
const power = (most: number) => fc.nat(most).map((log) => 2 ** log);

test.for(floatKernels)('sums of terms are exact to the bit with vectors of $vectorBits bits', (kernels) => {
  const term = fc.tuple(power(11), fc.option(power(11)), fc.integer({ min: -5000, max: 5000 }));
  const property = fc.property(power(11), fc.array(term, { maxLength: 3 }), (length, shapes) => {
    const terms = shapes.map(
      ([left, right, shift], i) => [wavy(left, i), right ? wavy(right, -i) : 0.3, shift] as const,
    );
    const expected = new Float64Array(length).fill(0.1);
    for (const [left, right, shift] of terms) {
      const factor = (i: number) => (typeof right === 'number' ? right : right[i % right.length]);
      for (let i = 0; i < length; i++) expected[i] += left[(i + shift) & (left.length - 1)] * factor(i);
    }
    const out = new Float64Array(length);
    expect(kernels.sumTerms(out, 0.1, terms.flat())).toBe(Math.max(...expected.map(Math.abs)));
    expect(out.every((value, i) => value === expected[i])).toBe(true);
  });
  fc.assert(property, RUNS);
  expect(kernels.sumTerms(new Float64Array(4), 0, [Float64Array.of(Infinity, NaN, 1, 2), 1, 0])).toBeNaN();
});

test.for(floatKernels)('products with weights are exact to the bit with vectors of $vectorBits bits', (kernels) => {
  const size = (max: number) => fc.integer({ min: 1, max });
  const inner = fc.oneof(size(40), fc.constant(2100));
  const property = fc.property(size(40), inner, size(19), fc.boolean(), (rows, inner, outputs, singles) => {
    const x = wavy(rows * inner, 1);
    const weights = singles ? Float32Array.from(wavy(outputs * inner, 2)) : wavy(outputs * inner, 2);
    const firstOf = (output: number) => Math.min(output % 3, inner);
    const bands = Array.from({ length: outputs }, (_, output) => [output, output * inner, firstOf(output), inner]);
    const columns = multiples(inner, 1).map((j) => (j < 20 ? j : inner + 19 - j));
    const tables = {
      sources: multiples(inner, 1),
      shifts: multiples(rows, inner),
      outShifts: multiples(rows, outputs),
    };
    const out = new Float64Array(rows * outputs).fill(1);
    kernels.multiplyBands(out, x, weights, { ...tables, columns, bands: Int32Array.from(bands.flat()) }, 0.7);
    const expected = (i: number) => {
      const row = Math.floor(i / outputs);
      const output = i % outputs;
      let sum = 0;
      for (let j = firstOf(output); j < inner; j++) sum += x[row * inner + j] * weights[output * inner + columns[j]];
      return 1 + 0.7 * sum;
    };
    expect(out.every((value, i) => value === expected(i))).toBe(true);
  });
  fc.assert(property, { ...RUNS, numRuns: 25 });
});

test('a product that would leave its arrays is refused', () => {
  const one = (value: number) => Int32Array.of(value);
  const plan = {
    bands: Int32Array.of(0, 0, 0, 1),
    sources: one(0),
    columns: one(0),
    shifts: one(0),
    outShifts: one(0),
  };
  const run = (change: object) => () =>
    floatKernels[0].multiplyBands(wavy(1, 0), wavy(1, 1), wavy(1, 2), { ...plan, ...change }, 1);
  expect(run({})).not.toThrow();
  for (const table of ['sources', 'columns', 'shifts', 'outShifts']) {
    for (const index of [-1, 1]) expect(run({ [table]: one(index) })).toThrow(RangeError);
  }
  expect(run({ bands: Int32Array.of(0, 0, 0, 2) })).toThrow(RangeError);
});

test('the simulator multiplies by the very diagonals of any matrix of weights', () => {
  const slots = 128;
  const products = new PlainProducts(slots, 2000);
  const given = { rule: 'given', values: wavy(100, 3) } as const;
  const gained = { rule: 'gained', of: given, gains: { rule: 'given', values: wavy(5, 6) } } as const;
  const mask = fc.nat(63);
  const offsets = fc.uniqueArray(fc.integer({ min: -12, max: 12 }), { minLength: 1, maxLength: 20 });
  const rowBits = fc.oneof(fc.constant(0), mask, mask.map((bits) => ~bits)); // prettier-ignore
  const shapes = fc.tuple(power(7), offsets, power(3), rowBits, mask, mask);
  const property = fc.property(shapes, ([period, steps, stride, rowBits, inputBits, outputBits]) => {
    const table = (bits: number) => Int32Array.from({ length: period }, (_, slot) => (((slot & bits) + 3) % 11) - 1);
    const tensor = steps.length % 2 ? given : gained;
    const matrix: RealMatrix = {
      period,
      offsets: steps.map((step) => step * stride).sort((a, b) => a - b),
      entries: { rule: 'weights', tensor, width: 10, inputs: table(inputBits), outputs: table(outputBits), rowBits },
    };
    const x = wavy(slots, 4);
    const errors = new Float64Array(slots);
    products.add(errors, matrix, x, 2);
    for (const offset of matrix.offsets) {
      const { re } = diagonalOf(matrix, offset);
      for (let i = 0; i < slots; i++) errors[i] -= 2 * re[i % period] * x[(i + offset) & (slots - 1)];
    }
    expect(Math.max(...errors.map(Math.abs))).toBeLessThan(1e-12);
  });
  fc.assert(property, { ...RUNS, numRuns: 400 });
});

test('a simulated ciphertext lasts only as long as its scope, unless that returns it', () => {
  const params = paramsNamed('insecure-n12');
  const simulator = new Simulator(params);
  const encoded = (value: number) => simulator.encode(() => Float64Array.of(value), { level: 1, scale: 2 ** 30 }, 1);
  const inner = [encoded(0)];
  const kept = simulator.scope(() => {
    inner[0] = encoded(1);
    return encoded(2);
  });
  encoded(3);
  expect(simulator.decode(kept)[0][5]).toBeCloseTo(2, 6);
  expect(() => simulator.decode(inner[0])).toThrow('freed');
});
