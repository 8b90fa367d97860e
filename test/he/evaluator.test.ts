// One suite for CKKS and for the simulator, which must keep the same rules.
import fc from 'fast-check';
import { afterAll, describe, expect, test, vi } from 'vitest';
import { bootstrapError, bootstrapInputLevel, highestBootstrapLevel } from '../../he/bootstrap/layout.js';
import { refresh, refreshPrecisely } from '../../he/bootstrap/refresh.js';
import { upload } from '../../he/formats/ciphertexts.js';
import { PublicEncryptor } from '../../he/keys/public-encryptor.js';
import { add, affine, dropTo, multiply } from '../../he/operations.js';
import { roundingNoise } from '../../he/params.js';
import {
  evaluatePolynomial,
  evaluateWithGiant,
  polynomialDepth,
  polynomialValue,
} from '../../he/polynomial/chebyshev.js';
import { inverseNoise, pendingInverse, poleOf } from '../../he/polynomial/inverse.js';
import { minimax } from '../../he/polynomial/minimax.js';
import { Simulator } from '../../he/simulator.js';
import { worstBits } from '../compare.js';
import { openKit, TOY, uniform } from './kit.js';

vi.mock('node:crypto', async (original) => (await import('./seeded-crypto.js')).seededCrypto(await original()));

const kit = openKit(TOY, { device: 'cpu', threads: 2 });
afterAll(() => kit.ring.close());
const { params } = kit;
const { slots, scale } = params;
const simulator = new Simulator(params);
const simulated = {
  ev: simulator,
  encrypt: (values: Float64Array, level: number) => simulator.encrypt(values, { level, scale }),
  decrypt: (c) => simulator.decode(c)[0],
};
const [x, y] = [uniform(slots, 1), uniform(slots, 2)];

test('at a low scale, the simulator encrypts with no less noise than CKKS', () => {
  const real = worstBits(kit.decrypt(kit.encrypt(x, 1, 2 ** 20)), (i) => x[i]);
  const [slots] = simulator.decode(simulator.encrypt(x, { level: 1, scale: 2 ** 20 }));
  expect(worstBits(slots, (i) => x[i])).toBeLessThan(real);
});

describe.each<[string, any]>([
  ['CKKS', kit],
  ['the simulator', simulated],
])('%s', (_, { ev, encrypt, decrypt }) => {
  test('multiplies at every level', () => {
    for (let level = 1; level <= params.maxLevel; level++) {
      const product = multiply(ev, encrypt(x, level), encrypt(y, params.maxLevel));
      expect(product.level).toBe(level - 1);
      expect(worstBits(decrypt(product), (i) => x[i] * y[i])).toBeGreaterThan(33);
    }
  });

  test.each([1, 2, 7, 8, 47])('a polynomial of degree %i hands out its largest giant step', (degree) => {
    const [u, depth] = [x.map((value) => 2 * value), polynomialDepth(degree)];
    const [, giant] = evaluateWithGiant(ev, encrypt(u, 2 + depth), [...uniform(degree + 1, 3)], { level: 2, scale });
    expect(giant.level).toBe(3);
    expect(worstBits(decrypt(giant), (i) => 2 * Math.cos(2 ** (depth - 1) * Math.acos(x[i])))).toBeGreaterThan(25);
  });

  test.each([
    [3, 10],
    [31, 400],
    [127, 3000],
  ])(
    'an inverse of degree %i over a ratio of %i is its product of factors, within the noise foreseen',
    (degree, ratio) => {
      const [pole, depth] = [poleOf([1, ratio]), polynomialDepth(degree)];
      const { coefficients } = minimax((u) => 1 / (u - pole), degree);
      const u = x.map((value) => 2 * Math.sin((Math.PI / 2) * value));
      const result = ev.rescale(pendingInverse(ev, encrypt(u, 1 + depth), coefficients, pole, { level: 1, scale }));
      expect([result.level, result.scale]).toEqual([1, scale]);
      // The worst of the slots is within 8 standard deviations, as tailOf has it.
      const foreseen = (8 * inverseNoise(pole, depth) * roundingNoise(params)) / scale;
      const sizes = u.map((at) => Math.max(1, polynomialValue(coefficients, at)));
      const actual = decrypt(result).map((value, i) => value / sizes[i]);
      expect(worstBits(actual, (i) => polynomialValue(coefficients, u[i]) / sizes[i])).toBeGreaterThan(
        -Math.log2(foreseen),
      );
    },
  );

  test('rotates by any number of slots', () => {
    const check = (steps: number, level: number) =>
      worstBits(decrypt(ev.rotate(encrypt(x, level), steps)), (i) => x[(i + steps) & (slots - 1)]) > 32;
    const property = fc.property(fc.integer({ min: -slots, max: slots }), fc.nat(params.maxLevel), check);
    fc.assert(property, { seed: 1, numRuns: 12 });
  });

  test.each([1, 8, 512, slots])('sums the slots %i apart', (period) => {
    const sums = new Float64Array(period);
    x.forEach((value, i) => (sums[i % period] += value));
    expect(worstBits(decrypt(ev.sumSlots(encrypt(x, 3), period, false)), (i) => sums[i % period])).toBeGreaterThan(27);
    const doubled = decrypt(ev.sumSlots(encrypt(x, 3), period, false, true));
    expect(worstBits(doubled, (i) => 2 * sums[i % period])).toBeGreaterThan(26);
  });

  test.each([1, 2, 3, 4, 7, 8, 12, 15, 16, 31, 47, 63, 127, 255])('evaluates degree %i at optimal depth', (degree) => {
    const coefficients = Array.from(uniform(degree + 1, degree), (c, k) => c / (k + 1) ** 2);
    const u = x.map((value) => 2 * value);
    const result = evaluatePolynomial(ev, encrypt(u, 1 + polynomialDepth(degree)), coefficients, { level: 1, scale });
    expect([result.level, result.scale / scale]).toEqual([1, expect.closeTo(1, 12)]);
    const chebyshev = (k: number, at: number) => (k === 0 ? 1 : 2 * Math.cos(k * Math.acos(at / 2)));
    const expected = (i: number) => coefficients.reduce((sum, c, k) => sum + c * chebyshev(k, u[i]), 0);
    expect(worstBits(decrypt(result), expected)).toBeGreaterThan(28);
  });

  test.each([1, 2, 16, 128, slots / 2, slots])('bootstraps %i slots within the error that plans assume', (period) => {
    const values = uniform(period, period, -2, 2);
    for (const level of [1, highestBootstrapLevel(params, period)]) {
      const input = encrypt(values, bootstrapInputLevel(period));
      const result = ev.rescale(ev.bootstrap(input, { slots: period, amplitude: 4, level, scale }));
      expect(result.level).toBe(level);
      const bits = worstBits(decrypt(result), (i) => 4 * Math.sin(values[i % period] / 4));
      expect(bits).toBeGreaterThan(-Math.log2(4 * bootstrapError(params).worst));
    }
  });

  test('refreshes all slots, and computes on with them', () => {
    const [fresh] = refresh(ev, [encrypt(x, bootstrapInputLevel(slots))], { slots, level: 5, range: [-1, 1] });
    expect(worstBits(decrypt(multiply(ev, fresh, fresh)), (i) => x[i] ** 2)).toBeGreaterThan(20);
  });

  test('refreshes twice over to the precision of a few roundings', () => {
    const input = encrypt(x, bootstrapInputLevel(slots));
    expect(
      worstBits(decrypt(refreshPrecisely(ev, [input], { slots, level: 5, range: [-1, 1] })[0]), x),
    ).toBeGreaterThan(32);
  });

  test('refuses levels and scales that do not fit', () => {
    const c = encrypt(x, 2);
    expect(() => multiply(ev, dropTo(c, 0), c)).toThrow(RangeError);
    expect(() => add(ev, c, { ...c, scale: 1.03 * scale })).toThrow(RangeError);
    expect(worstBits(decrypt(affine(ev, c, 0.3, 0.5, 1)), (i) => 0.3 * x[i] + 0.5)).toBeGreaterThan(33);
  });
});

test('the public key encrypts what the secret key decrypts', () => {
  const encryptor = new PublicEncryptor(kit.ring, kit.holder.secret, kit.holder.makePublicKey());
  for (const level of [0, params.maxLevel]) {
    const [first, second] = [0, 1].map(() => encryptor.encrypt(x, { level, scale }));
    expect(worstBits(kit.decrypt(upload(kit.ring, [first])), x)).toBeGreaterThan(33);
    expect(Buffer.compare(first.c1, second.c1)).not.toBe(0);
  }
});

test('another secret key decrypts to noise', () => {
  const other = openKit(TOY, { device: 'cpu' });
  expect(worstBits(other.holder.decrypt(kit.holder.encrypt(x, { level: 1, scale })), x)).toBeLessThan(-20);
  other.ring.close();
});

test('the Remez exchange reaches the known best error of 1/x', () => {
  for (const degree of [3, 15, 63]) {
    // On [a − 1, a + 1] the best relative error is 1 / T_(degree + 1)(a).
    const a = 1.01;
    const inverse = (u: number) => 1 / (a + u / 2);
    const { coefficients, error } = minimax(inverse, degree);
    const seen = Math.max(
      ...uniform(9999, 1, -2, 2).map((u) => Math.abs(polynomialValue(coefficients, u) / inverse(u) - 1)),
    );
    expect(seen).toBeLessThanOrEqual(error);
    expect(error * Math.cosh((degree + 1) * Math.acosh(a))).toBeCloseTo(1, 1);
  }
});
