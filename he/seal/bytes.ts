// Microsoft SEAL's ciphertexts and secret keys. Its NTT order and root of unity are ours, so limbs are only widened to
// 64 bits. SEAL's bytes have no checksum and name no key.
import { blake2b } from '@noble/hashes/blake2.js';
import type { PackedCiphertext } from '../formats/ciphertexts.js';
import { damaged } from '../formats/container.js';
import type { Params } from '../params.js';
import { limbSizes } from '../ring/limbs.js';
import { HEADER_BYTES, headerOf, uncompressed, type SealData, type Version } from './header.js';
import { expandSealSeed, GENERATORS, SEAL_SEED_BYTES } from './seed.js';

const KIND = 'SEAL ciphertext';
const CKKS_SCHEME = 2n;
export const SECRET_KEY_DATA = 88;
/** A header, the generator's number and its seed. */
const SEED_RECORD_BYTES = HEADER_BYTES + 1 + SEAL_SEED_BYTES;

/** That of node-seal. */
const OWN_VERSION: Version = [4, 1];
/** SEAL 4.1 and 4.3 refuse each other's bytes, and both read these. */
export const PORTABLE_VERSION: Version = [3, 7];

/** Where a ciphertext's words start. Version 4 added a correction factor of 8 bytes, which is 1 in CKKS. */
const dataOffset = ([major]: Version): number => (major === 4 ? 113 : 105);

function parmsId(degree: number, primes: readonly bigint[]): Uint8Array {
  const words = BigUint64Array.from([CKKS_SCHEME, BigInt(degree), ...primes, 0n]);
  return blake2b(new Uint8Array(words.buffer), { dkLen: 32 });
}

/** The `data` bytes before an object's words. They end with an inner header and the number of words. */
function prefix(version: Version, data: number, id: Uint8Array, words: number, trailerBytes = 0): Buffer {
  const bytes = Buffer.alloc(data);
  bytes.set(headerOf(version, data + 8 * words + trailerBytes));
  bytes.set(id, HEADER_BYTES);
  bytes.set(headerOf(version, HEADER_BYTES + 8 + 8 * words), data - 8 - HEADER_BYTES);
  bytes.writeBigUInt64LE(BigInt(words), data - 8);
  return bytes;
}

/** With room for the NTT of the secret at each prime, from SECRET_KEY_DATA on. */
export function secretKeyFrame(degree: number, primes: readonly bigint[]): Buffer {
  const words = degree * primes.length;
  const bytes = prefix(OWN_VERSION, SECRET_KEY_DATA, parmsId(degree, primes), words);
  bytes.writeBigUInt64LE(BigInt(words), 48);
  bytes.writeDoubleLE(1, 56);
  return Buffer.concat([bytes], SECRET_KEY_DATA + 8 * words);
}

interface Shape {
  readonly version: Version;
  readonly limbs: number;
  readonly scale: number;
  readonly seeded: boolean;
}

function ciphertextPrefix({ degree, primes }: Params, { version, limbs, scale, seeded }: Shape): Buffer {
  const id = parmsId(degree, primes.slice(0, limbs));
  const bytes = prefix(
    version,
    dataOffset(version),
    id,
    (seeded ? 1 : 2) * limbs * degree,
    seeded ? SEED_RECORD_BYTES : 0,
  );
  bytes[48] = 1;
  [2, degree, limbs].forEach((size, i) => bytes.writeBigUInt64LE(BigInt(size), 49 + 8 * i));
  bytes.writeDoubleLE(scale, 73);
  if (version[0] === 4) bytes.writeBigUInt64LE(1n, 81);
  return bytes;
}

/** Calls back with the places of each word: in a packed polynomial, and among a polynomial's 64-bit words. */
function forEachWord(
  params: Params,
  limbs: number,
  visit: (packed: number, wide: number, width: number, limb: number) => void,
): void {
  let packed = 0;
  let wide = 0;
  limbSizes(params, { limbs, special: 0 }).forEach((size, limb) => {
    const width = size / params.degree;
    for (let i = 0; i < params.degree; i++, packed += width, wide += 8) visit(packed, wide, width, limb);
  });
}

/** Uncompressed. The ciphertext must hold both polynomials, and not a seed. */
export function toSealBytes(params: Params, ciphertext: PackedCiphertext, version: Version = OWN_VERSION): Uint8Array {
  const { level, scale, c0, c1 } = ciphertext;
  const limbs = level + 1;
  const data = dataOffset(version);
  const polyBytes = 8 * limbs * params.degree;
  const head = ciphertextPrefix(params, { version, limbs, scale, seeded: false });
  const bytes = Buffer.concat([head], data + 2 * polyBytes);
  [c0, c1].forEach((poly, index) => {
    const start = data + index * polyBytes;
    forEachWord(params, limbs, (packed, wide, width) => {
      for (let i = 0; i < width; i++) bytes[start + wide + i] = poly[packed + i];
    });
  });
  return bytes;
}

/** The shape follows from the length, and the bytes before the words must then be those that we would write. */
function readShape(params: Params, bytes: Buffer): Shape {
  const version: Version = [bytes[3], bytes[4]];
  const data = dataOffset(version);
  const limbBytes = 8 * params.degree;
  const seeded = (bytes.length - data) % limbBytes === SEED_RECORD_BYTES;
  const limbs = seeded ? Math.floor((bytes.length - data) / limbBytes) : (bytes.length - data) / (2 * limbBytes);
  if (!Number.isInteger(limbs) || limbs < 1 || limbs > params.maxLevel + 1) {
    throw damaged(KIND, `its ${bytes.length} bytes are not two whole polynomials of "${params.name}"`);
  }
  const scale = bytes.readDoubleLE(73);
  if (!(scale >= 1 && scale <= 2 ** 120)) throw damaged(KIND, `its scale is ${scale}`);
  const shape = { version, limbs, scale, seeded };
  const expected = ciphertextPrefix(params, shape);
  // The inner header may have any minor version.
  expected[data - 20] = bytes[data - 20];
  if (expected.equals(bytes.subarray(0, data))) return shape;
  throw damaged(KIND, `its header is not that of CKKS on the first ${limbs} primes of "${params.name}"`);
}

function expandSeedRecord({ degree, primes }: Params, { version, limbs }: Shape, record: Buffer): Buffer {
  const generator = GENERATORS[record[HEADER_BYTES]];
  if (!generator || !headerOf(version, SEED_RECORD_BYTES).equals(record.subarray(0, HEADER_BYTES))) {
    throw damaged(KIND, 'its seed is not one for BLAKE2Xb or SHAKE-256');
  }
  return expandSealSeed(generator, record.subarray(HEADER_BYTES + 1), degree, primes.slice(0, limbs));
}

function packWords(params: Params, limbs: number, words: Buffer): Uint8Array {
  const primes = params.primes.map(Number);
  const poly = new Uint8Array(limbSizes(params, { limbs, special: 0 }).reduce((a, b) => a + b));
  forEachWord(params, limbs, (packed, wide, width, limb) => {
    const word = words.readUInt32LE(wide) + 2 ** 32 * words.readUInt32LE(wide + 4);
    if (word >= primes[limb]) throw damaged(KIND, 'a number in it is larger than its modulus');
    for (let i = 0; i < width; i++) poly[packed + i] = words[wide + i];
  });
  return poly;
}

/** Takes a ciphertext however SEAL saved it: compressed or not, seeded or not, as bytes or as base64. */
export function fromSealBytes(params: Params, data: SealData): PackedCiphertext {
  const bytes = uncompressed(KIND, data, dataOffset(OWN_VERSION) + 16 * params.degree * (params.maxLevel + 1));
  if (!bytes) throw damaged(KIND, 'it has no SEAL header');
  const shape = readShape(params, bytes);
  const { version, limbs, scale, seeded } = shape;
  const words = bytes.subarray(dataOffset(version));
  const rest = words.subarray(8 * limbs * params.degree);
  const c0 = packWords(params, limbs, words);
  const c1 = packWords(params, limbs, seeded ? expandSeedRecord(params, shape, rest) : rest);
  return { level: limbs - 1, scale, c0, c1 };
}
