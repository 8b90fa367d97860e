// All randomness: the operating system's generator, and AES-256-CTR where a seed stands for a public polynomial.
import { createCipheriv, randomBytes, randomInt } from 'node:crypto';

export const SEED_BYTES = 32;

/** The weight of the secret that a ciphertext is under while its modulus is raised. */
export const SPARSE_WEIGHT = 32;

/** Of `sampleNoise`, which is the difference of two sums of 21 coins. */
export const MAX_NOISE = 21;
export const NOISE_DEVIATION = Math.sqrt(42 / 4);

let zeros = new Uint8Array(0);

export function newSeed(): Uint8Array {
  return randomBytes(SEED_BYTES);
}

/** The key stream whose counter starts at the big-endian words (stream, substream, 0, 0). */
export function expandSeed(seed: Uint8Array, stream: number, substream: number, length: number): Buffer {
  const counter = Buffer.alloc(16);
  counter.writeUInt32BE(stream, 0);
  counter.writeUInt32BE(substream, 4);
  if (zeros.length < length) zeros = new Uint8Array(length);
  return createCipheriv('aes-256-ctr', seed, counter).update(zeros.subarray(0, length));
}

export function sampleTernary(count: number): Int8Array {
  return Int8Array.from({ length: count }, () => randomInt(3) - 1);
}

export function sampleSparse(count: number): Int8Array {
  const values = new Int8Array(count);
  for (let weight = 0; weight < SPARSE_WEIGHT;) {
    const place = randomInt(count);
    if (values[place] === 0) weight++;
    values[place] = 2 * randomInt(2) - 1;
  }
  return values;
}

function countBits(word: number): number {
  const pairs = word - ((word >>> 1) & 0x55555555);
  const nibbles = (pairs & 0x33333333) + ((pairs >>> 2) & 0x33333333);
  return Math.imul((nibbles + (nibbles >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
}

/** The centered binomial distribution of 21 coin pairs: standard deviation 3.24, above the 3.19 that the bound needs. */
export function sampleNoise(count: number): Int8Array {
  const bytes = randomBytes(6 * count);
  const coins = (at: number): number => countBits((bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16)) >>> 3);
  const noise = new Int8Array(count);
  for (let i = 0; i < count; i++) noise[i] = coins(6 * i) - coins(6 * i + 3);
  return noise;
}
