import { expect, test } from 'vitest';
import { checkFailure, failureBits } from '../../he/bootstrap/sine.js';
import { CkksEvaluator } from '../../he/ckks-evaluator.js';
import { KeyHolder } from '../../he/keys/key-holder.js';
import { rotationTier, rescalingTier, TO_SPARSE } from '../../he/keys/key-id.js';
import { SecretKey } from '../../he/keys/secret-key.js';
import { createParams, paramsNamed } from '../../he/params.js';
import { sampleNoise, sampleSparse, sampleTernary, SPARSE_WEIGHT } from '../../he/random.js';
import { Ring } from '../../he/ring/ring.js';
import { checkSecurity } from '../../he/security.js';
import { TOY } from './kit.js';

const bitsOf = (primes: readonly bigint[]) => primes.reduce((sum, prime) => sum + Math.log2(Number(prime)), 0);

test('n16 stays within the 128-bit bound, and no key uses a prime twice', () => {
  const params = paramsNamed();
  expect([params.name, params.degree]).toEqual(['n16', 2 ** 16]);
  expect(bitsOf(params.primes)).toBeLessThanOrEqual(1747);
  for (let level = 0; level <= params.maxLevel; level++) {
    for (const { limbs, special } of [rescalingTier(params, level), rotationTier(params, level)]) {
      expect(limbs).toBeGreaterThan(level);
      expect(limbs + special).toBeLessThanOrEqual(params.primes.length);
    }
  }
});

test('a longer chain or a smaller ring is refused unless it is named insecure', () => {
  const long = { logDegree: 16, scaleBits: 48, primeBits: Array(35).fill(50) };
  expect(() => createParams({ ...long, name: 'long' })).toThrow(/1750 bits.*1747/);
  expect(() => createParams({ ...long, logDegree: 15, primeBits: [50], name: 'small' })).toThrow(/2\^15/);
  expect(createParams({ ...long, name: 'insecure-long' }).insecure).toBe(true);
  expect(() => paramsNamed('n17')).toThrow(/n16 or insecure-n12/);
});

test('the key under the sparse secret has at most 121 bits, and cannot be made larger', () => {
  const { primes } = paramsNamed();
  expect(bitsOf([...primes.slice(0, TO_SPARSE.limbs), ...primes.slice(-TO_SPARSE.special)])).toBeLessThanOrEqual(121);
  const ring = Ring.open(paramsNamed(TOY), { device: 'cpu' });
  const holder = new KeyHolder(ring, new SecretKey(ring.params));
  expect(() => holder.makeEvaluationKey({ ...TO_SPARSE, limbs: 2 })).toThrow(/sparse/);
  ring.close();
});

test('primes that would be too wide for the sparse secret get no key under it', () => {
  const { primes } = paramsNamed();
  expect(() => checkSecurity(paramsNamed(), 'sparse', primes.slice(0, 3))).toThrow(/146 bits under the sparse.*121/);
  const params = { ...paramsNamed(TOY), insecure: false };
  const ring = Ring.open(params, { device: 'cpu' });
  expect(() => new KeyHolder(ring, new SecretKey(params)).makeEvaluationKey(TO_SPARSE)).toThrow(
    /100 bits under the sparse/,
  );
  ring.close();
});

test('a bootstrap fails with a probability below 2^-128, and a heavier secret is refused', () => {
  const n16 = paramsNamed();
  // 2^16 · 2 · 0.5^32 / 32!
  expect(failureBits(n16.degree, SPARSE_WEIGHT)).toBeCloseTo(132.66, 1);
  expect(() => checkFailure(n16, SPARSE_WEIGHT + 1)).toThrow(/2\^-105\.7.*2\^-128/);
  expect(() => new CkksEvaluator(new Ring({ ...n16, degree: 2 ** 21 }), undefined, undefined)).toThrow(/2\^-127\.7/);
});

test('secrets are uniform ternary or of weight 32, and noise is wide enough', () => {
  const count = 2 ** 18;
  const ternary = sampleTernary(count);
  for (const value of [-1, 0, 1]) expect(ternary.filter((x) => x === value).length / count).toBeCloseTo(1 / 3, 1.8);
  expect(sampleSparse(count).filter(Boolean)).toHaveLength(32);
  const noise = sampleNoise(count);
  expect(Math.sqrt(noise.reduce((sum, x) => sum + x * x, 0) / count)).toBeGreaterThan(3.2);
  expect(Math.abs(noise.reduce((sum, x) => sum + x, 0) / count)).toBeLessThan(0.05);
});

test('a secret key shows its coefficients to neither JSON nor another thread', () => {
  const secret = new SecretKey(paramsNamed(TOY));
  expect(Object.keys(structuredClone(secret)).sort()).toEqual(['keyFingerprint', 'params']);
});
