// SEAL saves a ciphertext from `encrypt_symmetric` with a seed in place of its second polynomial. This expands that seed
// as SEAL does from 3.6 on: a generator fills blocks of 4096 bytes, each from the seed and the block's number.
import { createHash } from 'node:crypto';
import { BLAKE2b } from '@stablelib/blake2b';

export const SEAL_SEED_BYTES = 64;
const BLOCK_BYTES = 4096;
const DIGEST_BYTES = 64;
const MAX_WORD = 2n ** 64n - 1n;

type Generator = (seed: Uint8Array, counter: Uint8Array) => Uint8Array;

/** BLAKE2Xb hashes a root once more for each 64 bytes. The output's length is the upper half of the node offset. */
const blake2xb: Generator = (key, counter) => {
  const node = { nodeOffsetHighBits: BLOCK_BYTES, nodeDepth: 0, lastNode: false };
  const rootNode = { ...node, nodeOffsetLowBits: 0, fanout: 1, maxDepth: 1, leafSize: 0, innerDigestLength: 0 };
  const root = new BLAKE2b(DIGEST_BYTES, { key, tree: rootNode }).update(counter).digest();
  const tree = { ...rootNode, fanout: 0, maxDepth: 0, leafSize: DIGEST_BYTES, innerDigestLength: DIGEST_BYTES };
  const block = new Uint8Array(BLOCK_BYTES);
  for (let leaf = 0; leaf * DIGEST_BYTES < BLOCK_BYTES; leaf++) {
    tree.nodeOffsetLowBits = leaf;
    block.set(new BLAKE2b(DIGEST_BYTES, { tree }).update(root).digest(), leaf * DIGEST_BYTES);
  }
  return block;
};

const shake256: Generator = (seed, counter) =>
  createHash('shake256', { outputLength: BLOCK_BYTES }).update(seed).update(counter).digest();

/** By the number of SEAL's `prng_type`. */
export const GENERATORS: Readonly<Record<number, Generator | undefined>> = { 1: blake2xb, 2: shake256 };

function* wordsOf(generator: Generator, seed: Uint8Array): Iterator<bigint, never> {
  for (let counter = 0n; ; counter++) {
    const block = generator(seed, new Uint8Array(BigUint64Array.of(counter).buffer));
    yield* new BigUint64Array(new Uint8Array(block).buffer);
  }
}

/** The uniform polynomial, as 64-bit words limb after limb. */
export function expandSealSeed(
  generator: Generator,
  seed: Uint8Array,
  degree: number,
  primes: readonly bigint[],
): Buffer {
  const stream = wordsOf(generator, seed);
  const words = new BigUint64Array(degree * primes.length);
  for (let i = 0; i < words.length; i++) words[i] = stream.next().value;
  primes.forEach((prime, limb) => {
    // A word that would favour small residues is replaced from the stream, which goes on after all limbs.
    const limit = MAX_WORD - (MAX_WORD % prime) - 1n;
    for (let i = limb * degree; i < (limb + 1) * degree; i++) {
      while (words[i] >= limit) words[i] = stream.next().value;
      words[i] %= prime;
    }
  });
  return Buffer.from(words.buffer);
}
