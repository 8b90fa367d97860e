// Steep checks ring wherever the usual ones do, and a quiet one is next to nothing.
import { expect, test } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { Simulator } from '../../he/simulator.js';
import { reachOf } from '../../tensor/circuit/checks.js';
import { errorCheck, farCheck, GAP, nearCheck, steepCheck } from '../../tensor/circuit/steep-checks.js';
import { steepLevel, steepSquarings, sumChecks } from '../../tensor/circuit/steep-checks.js';
import { uniform } from '../he/kit.js';

// The last squarings' noise matters, and the toy ring has less.
const params = paramsNamed('n16');
const { slots } = params;
const ev = new Simulator(params, { overflow: 'wrap' });
const encrypt = (values: ArrayLike<number>, level: number, scale: number) =>
  ev.encrypt(Float64Array.from(values), { level, scale });
const read = (...checks) => ev.decode(sumChecks(ev, checks)[0])[0];
const largest = (values: Float64Array) => Math.max(...values.map(Math.abs));
const mean = (values: Float64Array) => values.reduce((a, b) => a + b) / values.length;

test.each([1, 2, 3, 4, 5, 7, 10])('a polynomial of depth %i is loud at the end of its fit', (depth) => {
  const squarings = depth - 1 + steepSquarings(depth);
  const check = (values) =>
    read(steepCheck(ev, encrypt(values, steepLevel(squarings), params.scale), squarings, slots));
  expect(Math.min(...check([2 * reachOf(depth), -2 * reachOf(depth)]))).toBeGreaterThan(1);
  const quiet = check(uniform(2048, depth, -2, 2));
  expect(mean(quiet)).toBeLessThan(0.6 / GAP);
  // Noise takes a few slots just out of the interval.
  expect(largest(quiet)).toBeLessThan(8 / GAP);
});

test.each([2 ** 30, 2 ** 39.3, 2 ** 43])('a value of scaled bound %d is loud from 2.5 times that on', (scale) => {
  const near = (values) => read(nearCheck(ev, encrypt(values, 4, scale), 2.5, slots));
  expect(Math.min(...near([2.5, -2.5, 3, -4]))).toBeGreaterThan(0.99);
  expect(largest(near(uniform(2048, 1, -1.6, 1.6)))).toBeLessThan(1.05 / GAP);

  const sine = (values) => values.map((value) => 48 * Math.sin(value / 48));
  const far = (values) =>
    read({ size: [farCheck(ev, encrypt(values, 1, scale), encrypt(sine(values), 4, scale), 128, 0)] });
  expect(largest(far(uniform(2048, 2, -1, 1)))).toBeLessThan(2 ** -19);
  // One value fills all slots here, so its square wraps around to anything.
  for (let value = 148; value < 5000; value *= 1.2) expect(largest(far([value]))).toBeGreaterThan(1);
});

test('checks that share a ciphertext each ring for any one of their slots, and for no other', () => {
  const period = slots / 8;
  const all = (loud: number) =>
    Array.from({ length: 11 }, (_, i) => {
      const values = uniform(period, i, -1, 1);
      if (i === loud) values[(373 * i + period - 1) % period] = -2.5;
      return nearCheck(ev, encrypt(values, 4, 2 ** 40), 2.5, period);
    });
  expect(largest(read(...all(-1)))).toBeLessThan(2.1 / GAP);
  for (const loud of [0, 3, 7, 10]) expect(read(...all(loud)).filter((value) => value > 0.99)).toHaveLength(1);
});

test("a row's sum is loud from its reach on", () => {
  const reach = 10 * 2 ** -10;
  const check = (values) => read({ interval: [errorCheck(ev, encrypt(values, 3, params.scale), reach)] });
  expect(Math.min(...check([reach, -reach]))).toBeGreaterThan(0.99);
  expect(largest(check(uniform(2048, 1, -reach / 4, reach / 4)))).toBeLessThan(1.05 / GAP);
});

test.each([3, 4, 8, 12])('a check of %i squarings is loud by its own noise before it can wrap', (squarings) => {
  // At the highest scale that a value has, and so with the least noise. Its check is 2^48, a whole modulus.
  const u = 2 * Math.cosh(Math.acosh(2 * 2 ** 48) / 2 ** squarings);
  const x = encrypt([u], steepLevel(squarings), 2 ** 42);
  const variable = ev.sum({ terms: [[x, 1]] }, { level: x.level, scale: params.scale });
  const values = read(
    squarings === 3 ? { interval: [errorCheck(ev, x, 6.4)] } : steepCheck(ev, variable, squarings, slots),
  );
  const [middle] = values.toSorted().subarray(values.length / 2);
  expect(values.filter((value) => Math.abs(value - middle) <= 1 / 2).length / values.length).toBeLessThan(0.5);
});
