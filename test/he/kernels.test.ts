import { afterAll, describe, expect, test } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { loadAddon } from '../../he/ring/addon.js';
import type { Poly } from '../../he/ring/poly.js';
import { overSpecial, Ring } from '../../he/ring/ring.js';
import { CASES, runCase } from './operations.js';
import { worstError } from '../compare.js';
import { KERNEL_RINGS, ringOf, TOY, uniform } from './kit.js';

const PATHS = ['avx512-ifma', 'avx512', 'avx2', 'portable'];
const available = loadAddon().kernelPaths();
const open = (params, kernels: string, threads = 1) => Ring.open(params, { device: 'cpu', kernels, threads });

/** One test for each path, on one ring. `largest` says whether a run has random words or the largest ones. */
function testEveryPath(params, cases: object, { threads = 3, largest = [false, true] } = {}) {
  const rings = new Map<string, Ring>();
  afterAll(() => rings.forEach((ring) => ring.close()));
  const resultsOf = (run, path: string, threads: number) => {
    const name = `${path} ${threads}`;
    if (!rings.has(name)) rings.set(name, open(params, path, threads));
    return largest.map((words) => runCase(rings.get(name)!, run, words));
  };
  for (const [name, run] of Object.entries(cases)) {
    let expected;
    for (const path of PATHS) {
      // A path that this processor lacks shows as skipped. `npm run test:emulated` runs those of AVX-512 anywhere.
      test.skipIf(!available.includes(path))(`${name} on the ${path} path equals the portable result`, () => {
        expect(resultsOf(run, path, threads)).toEqual((expected ??= resultsOf(run, 'portable', 1)));
      });
    }
  }
}

test('every path of the addon is tested here', () => {
  expect(PATHS).toEqual(expect.arrayContaining(available));
});

describe.each(Object.entries(KERNEL_RINGS))('on %s', (_, makeParams) => {
  const longSum = (ring: Ring, make) => {
    const x = make({ count: 17, limbs: 3 });
    return ring.sum(x, { products: Array(17).fill([x, x]), collapse: true });
  };
  testEveryPath(makeParams(), { ...CASES, 'a long sum': longSum });
});

describe.each([48, 50])('from any number of %i-bit primes', (bits) => {
  const counts = Array.from({ length: 20 }, (_, i) => i + 1);
  const divide = (ring: Ring, make) => counts.map((special) => ring.divide(make({ limbs: 3, special }), 3, 3));
  // Random words leave a conversion's quotient near half the count of its sources. −Σ P/p brings it up to that count.
  const divideLargest = (ring: Ring) =>
    counts.map((special) => {
      const primes = ring.params.primes.slice(-special);
      const whole = primes.reduce((product, p) => product * p);
      const x = ring.lift({ limbs: 3, special }, () => new Float64Array(ring.params.degree).fill(1));
      return ring.divide(ring.sum(x, { terms: [[x, primes.reduce((sum, p) => sum - whole / p, 0n)]] }), 3, 3);
    });
  const cases = { 'a conversion': divide, 'a conversion with the largest quotient': divideLargest };
  testEveryPath(ringOf(10, [50, 33, 48, ...Array(20).fill(bits)]), cases, { threads: 1 });
});

const rescaleProducts = (ring: Ring, make) => {
  const [x, y, key] = [make({ limbs: 4 }), make({ limbs: 4 }), make({ limbs: 4, special: 1, count: 2 })];
  const products = [...Array(5).fill([x, x]), ...Array(5).fill([x, y])];
  return ring.rescale(4, { products, terms: Array(9).fill([y, -1n]), constant: -1n }, () => key);
};

describe('at the size of the toy ring, which AVX2 transforms as it does N = 2^16', () => {
  testEveryPath(ringOf(12, [50, 48, 33, 48, 50]), { 'a long sum of squares and products, rescaled,': rescaleProducts });
});

describe('at N = 2^16', () => {
  const cases = { 'a key switch': CASES['a sum of rotations modulo QP'], 'a rescaling': rescaleProducts };
  testEveryPath(ringOf(16, [50, 48, 48, 55, 48, 60, 50]), cases, { threads: 2, largest: [false] });
});

describe('the portable path, against integers', () => {
  const params = ringOf(12, [50, 48, 60, 40]);
  const ring = open(params, 'portable');
  afterAll(() => ring.close());
  const integers = uniform(params.degree, 1, -(2 ** 52), 2 ** 52).map(Math.round);
  const lift = () => ring.lift({ limbs: 3, special: 1 }, () => integers);
  const limbOf = (poly: Poly, limb: number) => {
    const words = new BigUint64Array(params.degree);
    ring.native!.read(poly.handle, limb, new Uint8Array(words.buffer));
    return words;
  };
  const power = (base: bigint, exponent: bigint, q: bigint): bigint =>
    exponent === 0n ? 1n : (power((base * base) % q, exponent / 2n, q) * (exponent % 2n ? base : 1n)) % q;

  test('the NTT evaluates at odd powers of a root of unity, in bit-reversed order', () => {
    const x = ring.lift({ limbs: 4, special: 0 }, () => new Float64Array(params.degree).fill(1, 1, 2));
    params.primes.forEach((q, limb) => {
      const [root, values] = [limbOf(x, limb)[0], limbOf(lift(), limb)];
      expect(power(root, BigInt(params.degree), q)).toBe(q - 1n);
      for (const place of [0, 1, 2, 77, 2048, 4095]) {
        const reversed = parseInt([...place.toString(2).padStart(12, '0')].reverse().join(''), 2);
        const point = power(root, BigInt(2 * reversed + 1), q);
        const value = [...integers].reduceRight((sum, c) => (sum * point + BigInt(c)) % q, 0n);
        expect(values[place]).toBe((value + q) % q);
      }
    });
  });

  test('division rounds to the nearest integer', () => {
    const x = lift();
    const held = ring.sum(x, { terms: [[x, overSpecial(params, x)]] });
    const quotient = ring.native!.coefficients(ring.divide(held, 3, 3).handle);
    const worst = worstError(
      quotient,
      Array.from(integers, (value) => value / Number(params.primes[3])),
    );
    expect(worst).toBeLessThan(0.500001);
  });

  test('calls with wrong shapes or dead handles are refused', () => {
    const x = lift();
    expect(() => ring.divide(x, 4, 3)).toThrow(RangeError);
    expect(() => ring.sum({ limbs: 4, special: 0 }, { terms: [[ring.divide(x, 3, 2), 1n]] })).toThrow(RangeError);
    expect(() => ring.native!.read(x.handle, 99, new Uint8Array(8 * params.degree))).toThrow(RangeError);
    expect(() => ring.allocate({ count: 2 ** 30, limbs: 1, special: 0 })).toThrow(RangeError);
    ring.free(x);
    expect(() => ring.native!.coefficients(x.handle)).toThrow(RangeError);
  });
});

test('a path that the processor lacks is refused by name', () => {
  expect(() => open(paramsNamed(TOY), 'neon-9')).toThrow(/CIPHERMAX_KERNELS.*portable.*neon-9/);
});
