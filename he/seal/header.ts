// What surrounds every object of SEAL's: a 16-byte header, compression, and base64 from node-seal's `save()`.
//   u16 0xA15E, u8 16, u8 major version, u8 minor version, u8 compression, u16 0, u64 size with the header
import { inflateSync } from 'node:zlib';
import { CiphermaxError } from '../../support/errors.js';
import { damaged } from '../formats/container.js';
import { TooLong, unzstd } from './zstd.js';

export const HEADER_BYTES = 16;
const MAGIC = [0x5e, 0xa1, HEADER_BYTES];
const MAGIC_IN_BASE64 = Buffer.from(MAGIC).toString('base64');

export type Version = readonly [major: number, minor: number];

/** Bytes, or base64 as a string or as the bytes of a text file. */
export type SealData = Uint8Array | string;

/** By the number of SEAL's `compr_mode_type`. */
const DECOMPRESSORS: Record<number, (bytes: Uint8Array, maxBytes: number) => Uint8Array> = {
  1: (bytes, maxBytes) => inflateSync(bytes, { maxOutputLength: maxBytes }),
  2: unzstd,
};

/** The header of an uncompressed object of `size` bytes. */
export function headerOf(version: Version, size: number): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  header.set([...MAGIC, ...version]);
  header.writeBigUInt64LE(BigInt(size), 8);
  return header;
}

function tooLong(kind: string, maxBytes: number): CiphermaxError {
  return damaged(kind, `it holds more than the ${maxBytes} bytes that these parameters allow`);
}

function decodeBase64(kind: string, data: SealData, maxBytes: number): Buffer {
  const view = typeof data === 'string' ? undefined : Buffer.from(data.buffer, data.byteOffset, data.length);
  if (view && view.toString('latin1', 0, MAGIC_IN_BASE64.length) !== MAGIC_IN_BASE64) return view;
  // Base64 takes 4/3 of the bytes, and line breaks a little more.
  if (data.length > 2 * maxBytes) throw tooLong(kind, maxBytes);
  return Buffer.from(view?.toString('latin1') ?? (data as string), 'base64');
}

/**
 * The object as SEAL saves it without compression, or undefined if it has no SEAL header. Decompression stops at
 * `maxBytes`.
 */
export function uncompressed(kind: string, data: SealData, maxBytes: number): Buffer | undefined {
  const bytes = decodeBase64(kind, data, maxBytes);
  if (bytes.length < HEADER_BYTES || MAGIC.some((byte, i) => bytes[i] !== byte)) return undefined;
  const [major, minor, compression] = bytes.subarray(3);
  if (major !== 4 && !(major === 3 && minor >= 6)) {
    const remedy = 'Save it with SEAL 3.6, 3.7 or 4.';
    throw new CiphermaxError('BAD_FILE', `This ${kind} is from SEAL ${major}.${minor}. ${remedy}`);
  }
  const size = bytes.readBigUInt64LE(8);
  if (size !== BigInt(bytes.length)) throw damaged(kind, `it has ${bytes.length} bytes, and its header says ${size}`);
  if (compression === 0) return bytes;
  const decompress = DECOMPRESSORS[compression];
  if (!decompress) throw damaged(kind, `its compression ${compression} is neither zstd nor zlib`);
  let body: Uint8Array;
  try {
    body = decompress(bytes.subarray(HEADER_BYTES), maxBytes);
  } catch (error) {
    const long = error instanceof TooLong || (error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE';
    throw long ? tooLong(kind, maxBytes) : damaged(kind, 'its compressed data is damaged');
  }
  return Buffer.concat([headerOf([major, minor], HEADER_BYTES + body.length), body]);
}
