// Steep checks ring wherever the usual ones do, and a quiet one is next to nothing.
import { expect, test } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { Simulator } from '../../he/simulator.js';
import { intervalCheck, reachOf } from '../../tensor/circuit/checks.js';
import { farCheck, GAP, nearCheck, steepSquarings, sumChecks } from '../../tensor/circuit/steep-checks.js';
import { TOY, uniform } from '../he/kit.js';

const params = paramsNamed(TOY);
const ev = new Simulator(params, { overflow: 'wrap' });
const encrypt = (values: ArrayLike<number>, level: number, scale: number) =>
  ev.encrypt(Float64Array.from(values), { level, scale });
const read = (checks) => ev.decode(sumChecks(ev, [checks])[0])[0];
const largest = (slots: Float64Array) => Math.max(...slots.map(Math.abs));

test.each([1, 2, 3, 4, 5, 7, 10])('a polynomial of depth %i is loud at the end of its fit', (depth) => {
  const squarings = depth - 1 + steepSquarings(depth);
  const check = (values) => {
    return read({ interval: [intervalCheck(ev, encrypt(values, squarings + 1, params.scale), squarings)] });
  };
  expect(Math.min(...check([2 * reachOf(depth), -2 * reachOf(depth)]))).toBeGreaterThan(1);
  expect(largest(check(uniform(2048, depth, -2, 2)))).toBeLessThan(1.05 / GAP);
});

test.each([2 ** 30, 2 ** 39.3, 2 ** 43])('a value of scaled bound %d is loud from 2.5 times that on', (scale) => {
  const near = (values) => read({ interval: [nearCheck(ev, encrypt(values, 5, scale), 2.5)] });
  expect(Math.min(...near([2.5, -2.5, 3, -4]))).toBeGreaterThan(0.99);
  expect(largest(near(uniform(2048, 1, -1.6, 1.6)))).toBeLessThan(1.05 / GAP);

  const far = (values) => read({ size: [farCheck(ev, encrypt(values, 2, scale), 128, 0)] });
  expect(largest(far(uniform(2048, 2, -1, 1)))).toBeLessThan(scale > 2 ** 42 ? 2 ** -12 : 2 ** -17);
  // One value fills all slots here, so its fourth power wraps around to anything.
  for (let value = 131; value < 5000; value *= 1.01) expect(largest(far([value]))).toBeGreaterThan(1);
});

test.each([4, 8, 12])('at n16, a check of %i squarings is loud by its own noise before it can wrap', (squarings) => {
  const params = paramsNamed('n16');
  const simulator = new Simulator(params, { overflow: 'wrap' });
  // At the highest scale that a value has, and so with the least noise. Its check is 2^48, a whole modulus.
  const u = 2 * Math.cosh(Math.acosh(2 * 2 ** 48) / 2 ** squarings);
  const x = simulator.encrypt(Float64Array.of(u), { level: squarings + 1, scale: 2 ** 42 });
  const variable = simulator.sum({ terms: [[x, 1]] }, { level: x.level, scale: params.scale });
  const [slots] = simulator.decode(intervalCheck(simulator, variable, squarings));
  const [middle] = slots.toSorted().subarray(slots.length / 2);
  expect(slots.filter((value) => Math.abs(value - middle) <= GAP / 2).length / slots.length).toBeLessThan(0.5);
});
