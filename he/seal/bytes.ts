// Microsoft SEAL's uncompressed serialization, version 4. Its NTT order and root of unity are ours, so limbs are only
// widened to 64 bits. SEAL's bytes have no checksum and name no key.
import { blake2b } from '@noble/hashes/blake2.js';
import { CiphermaxError } from '../../support/errors.js';
import type { PackedCiphertext } from '../formats/ciphertexts.js';
import { damaged } from '../formats/container.js';
import type { Params } from '../params.js';
import { limbSizes } from '../ring/limbs.js';

const KIND = 'SEAL ciphertext';
const CKKS_SCHEME = 2n;
const HEADER_BYTES = 16;
const CIPHERTEXT_DATA = 113;
export const SECRET_KEY_DATA = 88;

function parmsId(degree: number, primes: readonly bigint[]): Uint8Array {
  const words = BigUint64Array.from([CKKS_SCHEME, BigInt(degree), ...primes, 0n]);
  return blake2b(new Uint8Array(words.buffer), { dkLen: 32 });
}

/** An object whose words start at `data`, after an inner header and their count. */
function frame(data: number, degree: number, primes: readonly bigint[], words: number): Buffer {
  const bytes = Buffer.alloc(data + 8 * words);
  for (const at of [0, data - 8 - HEADER_BYTES]) {
    bytes.set([0x5e, 0xa1, HEADER_BYTES, 4, 1], at);
    bytes.writeBigUInt64LE(BigInt(bytes.length - at), at + 8);
  }
  bytes.set(parmsId(degree, primes), HEADER_BYTES);
  bytes.writeBigUInt64LE(BigInt(words), data - 8);
  return bytes;
}

/** With room for the NTT of the secret at each prime, from SECRET_KEY_DATA on. */
export function secretKeyFrame(degree: number, primes: readonly bigint[]): Buffer {
  const bytes = frame(SECRET_KEY_DATA, degree, primes, degree * primes.length);
  bytes.writeBigUInt64LE(BigInt(degree * primes.length), 48);
  bytes.writeDoubleLE(1, 56);
  return bytes;
}

function ciphertextFrame({ degree, primes }: Params, limbs: number, scale: number): Buffer {
  const bytes = frame(CIPHERTEXT_DATA, degree, primes.slice(0, limbs), 2 * limbs * degree);
  bytes[48] = 1;
  [2, degree, limbs].forEach((size, i) => bytes.writeBigUInt64LE(BigInt(size), 49 + 8 * i));
  bytes.writeDoubleLE(scale, 73);
  bytes.writeBigUInt64LE(1n, 81);
  return bytes;
}

/** Calls back with the places of each word: in a packed polynomial, and among a polynomial's 64-bit words. */
function forEachWord(
  params: Params,
  limbs: number,
  visit: (packed: number, wide: number, width: number, limb: number) => void,
): void {
  let [packed, wide] = [0, 0];
  limbSizes(params, { limbs, special: 0 }).forEach((size, limb) => {
    const width = size / params.degree;
    for (let i = 0; i < params.degree; i++, packed += width, wide += 8) visit(packed, wide, width, limb);
  });
}

/** The ciphertext must hold both polynomials, and not a seed. */
export function toSealBytes(params: Params, { level, scale, c0, c1 }: PackedCiphertext): Uint8Array {
  const bytes = ciphertextFrame(params, level + 1, scale);
  [c0, c1].forEach((poly, index) => {
    const start = CIPHERTEXT_DATA + 8 * index * (level + 1) * params.degree;
    forEachWord(params, level + 1, (packed, wide, width) => {
      for (let i = 0; i < width; i++) bytes[start + wide + i] = poly[packed + i];
    });
  });
  return bytes;
}

export function fromSealBytes(params: Params, data: Uint8Array): PackedCiphertext {
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
  if (bytes.length < CIPHERTEXT_DATA || bytes.readUInt16LE(0) !== 0xa15e) throw damaged(KIND, 'it has no SEAL header');
  if (bytes[3] !== 4 || bytes[5] !== 0) {
    const remedy = 'Save it with SEAL 4 and ComprModeType.none.';
    throw new CiphermaxError('BAD_FILE', `This ${KIND} is compressed or from another version. ${remedy}`);
  }
  const limbs = (bytes.length - CIPHERTEXT_DATA) / (16 * params.degree);
  if (!Number.isInteger(limbs) || limbs < 1 || limbs > params.maxLevel + 1) {
    throw damaged(KIND, `its ${bytes.length} bytes are not two whole polynomials of "${params.name}", without a seed`);
  }
  const scale = bytes.readDoubleLE(73);
  if (!(scale >= 1 && scale <= 2 ** 120)) throw damaged(KIND, `its scale is ${scale}`);
  const expected = ciphertextFrame(params, limbs, scale).subarray(0, CIPHERTEXT_DATA);
  // Any minor version will do.
  for (const at of [4, CIPHERTEXT_DATA - 20]) expected[at] = bytes[at];
  if (!expected.equals(bytes.subarray(0, CIPHERTEXT_DATA))) {
    throw damaged(KIND, `its header is not that of CKKS on the first ${limbs} primes of "${params.name}"`);
  }
  const primes = params.primes.map(Number);
  const [c0, c1] = [0, 1].map((index) => {
    const start = CIPHERTEXT_DATA + 8 * index * limbs * params.degree;
    const poly = new Uint8Array(limbSizes(params, { limbs, special: 0 }).reduce((a, b) => a + b));
    forEachWord(params, limbs, (packed, wide, width, limb) => {
      const word = bytes.readUInt32LE(start + wide) + 2 ** 32 * bytes.readUInt32LE(start + wide + 4);
      if (word >= primes[limb]) throw damaged(KIND, 'a number in it is larger than its modulus');
      for (let i = 0; i < width; i++) poly[packed + i] = bytes[start + wide + i];
    });
    return poly;
  });
  return { level: limbs - 1, scale, c0, c1 };
}
