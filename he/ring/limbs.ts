// Moves polynomials between a device and bytes.
import { CiphermaxError } from '../../support/errors.js';
import type { Params } from '../params.js';
import { expandSeed, SEED_BYTES } from '../random.js';
import { PackedKey, primeIndices, type Basis, type Poly } from './poly.js';
import type { Ring } from './ring.js';

/** One polynomial of a buffer. */
export interface Place {
  readonly item: number;
  readonly poly: number;
}

const FIRST: Place = { item: 0, poly: 0 };

/** A stored word takes as many bytes as its prime. */
export function limbSizes(params: Params, basis: Basis): number[] {
  return primeIndices(params, basis).map((i) => params.degree * Math.ceil(params.primes[i].toString(2).length / 8));
}

export function packedSize(params: Params, basis: Basis): number {
  return limbSizes(params, basis).reduce((a, b) => a + b);
}

function firstLimb(buffer: Poly, { item, poly }: Place): number {
  return (item * buffer.polys + poly) * (buffer.limbs + buffer.special);
}

function split(params: Params, basis: Basis, bytes: Uint8Array): Uint8Array[] {
  let end = 0;
  return limbSizes(params, basis).map((size) => bytes.subarray(end, (end += size)));
}

/** Fills `bytes` from one polynomial, or from the first `basis.limbs` of its limbs. */
export function readPacked(ring: Ring, buffer: Poly, bytes: Uint8Array, place = FIRST, basis: Basis = buffer): void {
  const first = firstLimb(buffer, place);
  split(ring.params, basis, bytes).forEach((limb, i) => ring.native?.read(buffer.handle, first + i, limb));
}

function notReduced(): CiphermaxError {
  return new CiphermaxError(
    'BAD_FILE',
    'A stored number is larger than its modulus. Make the key or ciphertext again.',
  );
}

export function writePacked(ring: Ring, buffer: Poly, bytes: Uint8Array, place = FIRST): void {
  const first = firstLimb(buffer, place);
  split(ring.params, buffer, bytes).forEach((limb, i) => {
    if (ring.native?.write(buffer.handle, first + i, limb) === false) throw notReduced();
  });
}

/** The uniform polynomial that a seed stands for. Each prime has its own stream, so any basis gets the same limbs. */
export function writeUniform(ring: Ring, buffer: Poly, seed: Uint8Array, stream: number, place = FIRST): void {
  if (ring.device?.card) return ring.native!.expand(buffer.handle, seed, stream, place.item, place.poly);
  const first = firstLimb(buffer, place);
  primeIndices(ring.params, buffer).forEach((prime, i) => {
    // Primes lie just under a power of two, so a few spare words nearly always do.
    let words = ring.params.degree + 64;
    while (ring.native?.writeUniform(buffer.handle, first + i, expandSeed(seed, stream, prime, 8 * words)) === false) {
      words *= 2;
    }
  });
}

/** After the seed, each item of a key is its packed polynomial, and then the uniform one of the stream with its number. */
export function unpackKey(ring: Ring, basis: Basis, [seed, ...items]: readonly Uint8Array[]): Poly {
  const key = ring.allocate({ ...basis, count: items.length, polys: 2 });
  items.forEach((bytes, item) => {
    writePacked(ring, key, bytes, { item, poly: 0 });
    writeUniform(ring, key, seed, item, { item, poly: 1 });
  });
  return key;
}

/** The same key for key switches alone, on a device that packs keys. `stored` is those parts, and then the checksum. */
export function packKey(ring: Ring, basis: Basis, count: number, stored: Uint8Array): Poly {
  const handle = ring.native!.packKey(count, basis.limbs, basis.special, stored);
  if (handle === undefined) throw notReduced();
  const shape = { ...basis, count, polys: 2, words: ring.params.degree };
  return ring.own(new PackedKey(handle, shape, SEED_BYTES + count * packedSize(ring.params, basis)));
}
