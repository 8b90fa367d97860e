import type { CkksCiphertext } from '../../he/ckks-ciphertext.js';
import { MatrixCache } from '../../he/linear/matrix-cache.js';
import { CkksEvaluator } from '../../he/ckks-evaluator.js';
import { download, upload } from '../../he/formats/ciphertexts.js';
import { KeyHolder } from '../../he/keys/key-holder.js';
import { SecretKey } from '../../he/keys/secret-key.js';
import { createParams, paramsNamed } from '../../he/params.js';
import { expandSeed } from '../../he/random.js';
import type { DeviceOptions } from '../../he/ring/devices.js';
import { Ring } from '../../he/ring/ring.js';
import { keysInMemory } from '../../bench/keys-in-memory.js';

export const TOY = 'insecure-n12';

export const ringOf = (logDegree: number, primeBits: number[]) =>
  createParams({ name: 'insecure-test', logDegree, scaleBits: 30, primeBits });

/** The kernels change at 48 and 50 bits, and the NTT's passes with the degree. */
export const KERNEL_RINGS = {
  'the toy ring': () => paramsNamed(TOY),
  'primes around each threshold': () => ringOf(13, [47, 48, 49, 50, 51, 52, 48, 50, 49]),
  'the widest and the narrowest primes': () => ringOf(11, [60, 32, 59, 40, 60, 55, 33, 60, 60]),
};

/** Seeded numbers, uniform in [low, high). */
export function uniform(count: number, seed: number, low = -1, high = 1) {
  const bytes = expandSeed(new Uint8Array(32), seed, 0, 4 * count);
  return Float64Array.from({ length: count }, (_, i) => low + ((high - low) * bytes.readUInt32LE(4 * i)) / 2 ** 32);
}

/** A key holder and an evaluator on one ring, with keys made as they are first used. */
export function openKit(name = TOY, options?: DeviceOptions, secret = new SecretKey(paramsNamed(name))) {
  const params = paramsNamed(name);
  const ring = Ring.open(params, options);
  const holder = new KeyHolder(ring, secret);
  const lookup = keysInMemory(ring, holder);
  return {
    params,
    ring,
    holder,
    lookup,
    ev: new CkksEvaluator(ring, lookup, new MatrixCache(ring)),
    encrypt: (values: Float64Array, level: number, scale = params.scale) =>
      upload(ring, [holder.encrypt(values, { level, scale })]),
    decrypt: (c: CkksCiphertext) => holder.decrypt(download(ring, c)[0]),
  };
}
