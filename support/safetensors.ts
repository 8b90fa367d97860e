// A safetensors file is a u64 length, a JSON header of that length, and the tensors' bytes, little-endian and row-major.
import { z } from 'zod';
import { CiphermaxError } from './errors.js';
import { bfloat16Values, float16Values } from './float16.js';
import { parseJson } from './json.js';
import { pinFile, type PinnedFile, readPinned } from './pinned-file.js';

export const FLOAT_BYTES = { F64: 8, F32: 4, F16: 2, BF16: 2 } as const;
export type FloatType = keyof typeof FLOAT_BYTES;

/** The format's own limit. */
const MAX_HEADER_BYTES = 100_000_000;
const LENGTH_BYTES = 8;
/** Values read at a time, so that a tensor is never in memory twice. */
const PIECE = 1 << 20;

export interface TensorInfo {
  /** Any type of the format may be listed; only a `FloatType` can be read. */
  readonly dtype: string;
  readonly shape: readonly number[];
  /** The number of values. */
  readonly count: number;
  /** Where its bytes lie, from the start of the file. */
  readonly start: number;
  readonly end: number;
}

export interface Safetensors {
  /** What messages call the file. */
  readonly name: string;
  /** In the order of their bytes. */
  readonly tensors: ReadonlyMap<string, TensorInfo>;
  /** The whole tensor, or `count` values from the value `first` on. */
  readFloat32(tensor: string, first?: number, count?: number): Float32Array;
  readFloat64(tensor: string, first?: number, count?: number): Float64Array;
}

type ReadBytes = (start: number, length: number) => Uint8Array;

const size = z.number().int().nonnegative();
const entrySchema = z.object({ dtype: z.string(), shape: z.array(size), data_offsets: z.tuple([size, size]) });

export function isFloatType(dtype: string): dtype is FloatType {
  return Object.hasOwn(FLOAT_BYTES, dtype);
}

/** Whether a file that starts with these bytes (nine are enough) is meant to be safetensors. */
export function looksLikeSafetensors(head: Uint8Array): boolean {
  if (head.length <= LENGTH_BYTES || head[LENGTH_BYTES] !== '{'.charCodeAt(0)) return false;
  return viewOf(head).getBigUint64(0, true) <= MAX_HEADER_BYTES;
}

export function parseSafetensors(bytes: Uint8Array, name: string): Safetensors {
  return open(name, bytes.length, (start, length) => bytes.subarray(start, start + length));
}

/** Reads the header now, and each tensor when it is asked for, from the same bytes whatever becomes of the path. */
export function openSafetensors(source: string | PinnedFile): Safetensors {
  const file = typeof source === 'string' ? pinFile(source) : source;
  return open(file.path, file.size, (start, length) => readPinned(file, start, length));
}

function damaged(name: string, cause: string): CiphermaxError {
  return new CiphermaxError('BAD_FILE', `Cannot read ${name} as safetensors: ${cause}. Save or download it again.`);
}

function open(name: string, fileBytes: number, read: ReadBytes): Safetensors {
  const tensors = readHeader(name, fileBytes, read);
  const reader =
    <T extends Float32Array | Float64Array>(Values: new (length: number) => T) =>
    (tensor: string, first = 0, wanted?: number): T => {
      const info = tensors.get(tensor);
      if (!info) throw new CiphermaxError('BAD_FILE', `${name} has no tensor ${quote(tensor)}. Check the name.`);
      const { dtype, start } = info;
      if (!isFloatType(dtype)) {
        const cause = `The tensor ${quote(tensor)} in ${name} has the type ${quote(dtype)}`;
        throw new CiphermaxError('BAD_FILE', `${cause}. Save it as ${Object.keys(FLOAT_BYTES).join(', ')}.`);
      }
      const count = wanted ?? info.count - first;
      if (![first, count].every((n) => Number.isInteger(n) && n >= 0) || first + count > info.count)
        throw new RangeError(`The values asked for are outside the tensor ${quote(tensor)}.`);
      const values = new Values(count);
      const width = FLOAT_BYTES[dtype];
      for (let at = 0; at < count; at += PIECE) {
        const length = Math.min(PIECE, count - at);
        decodeFloats(dtype, read(start + (first + at) * width, length * width), values.subarray(at, at + length));
      }
      return values;
    };
  return { name, tensors, readFloat32: reader(Float32Array), readFloat64: reader(Float64Array) };
}

function readHeader(name: string, fileBytes: number, read: ReadBytes): Map<string, TensorInfo> {
  if (fileBytes <= LENGTH_BYTES) throw damaged(name, `it has only ${fileBytes} bytes`);
  const head = read(0, LENGTH_BYTES + 1);
  if (Buffer.from(head).toString('latin1') === 'version h') throw damaged(name, 'it is only a Git LFS pointer');
  if (!looksLikeSafetensors(head)) throw damaged(name, 'it does not start with a header');
  const dataStart = LENGTH_BYTES + viewOf(head).getUint32(0, true);
  if (dataStart > fileBytes) throw damaged(name, 'it is cut off inside its header');
  const header = parseJson(new TextDecoder().decode(read(LENGTH_BYTES, dataStart - LENGTH_BYTES)));
  if (!header) throw damaged(name, 'its header is not JSON');

  const tensors = Object.entries(header)
    .filter(([tensor]) => tensor !== '__metadata__')
    .map(([tensor, entry]): [string, TensorInfo] => {
      const parsed = entrySchema.safeParse(entry);
      if (!parsed.success) throw damaged(name, `the tensor ${quote(tensor)} has no valid type, shape and offsets`);
      const { dtype, shape, data_offsets: offsets } = parsed.data;
      const count = shape.reduce((product, length) => product * length, 1);
      const bytes = offsets[1] - offsets[0];
      if (bytes < 0 || (isFloatType(dtype) && bytes !== count * FLOAT_BYTES[dtype]))
        throw damaged(name, `the ${bytes} bytes of the tensor ${quote(tensor)} do not fit its shape`);
      return [tensor, { dtype, shape, count, start: dataStart + offsets[0], end: dataStart + offsets[1] }];
    })
    .sort(([, a], [, b]) => a.start - b.start || a.end - b.end);

  // The format allows neither gaps nor overlaps, so no tensor can be larger than the file.
  let end = dataStart;
  for (const [tensor, info] of tensors) {
    if (info.start !== end) throw damaged(name, `the tensor ${quote(tensor)} overlaps another or follows a gap`);
    end = info.end;
  }
  if (end > fileBytes) throw damaged(name, `it is cut off after ${fileBytes} of ${end} bytes`);
  if (end < fileBytes) throw damaged(name, `${fileBytes - end} bytes follow its last tensor`);
  return new Map(tensors);
}

const quote = (text: string): string => JSON.stringify(text.slice(0, 100));
const viewOf = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);

/** Fills `values` from little-endian bytes at any alignment. */
export function decodeFloats(dtype: FloatType, bytes: Uint8Array, values: Float32Array | Float64Array): void {
  const view = viewOf(bytes);
  if (dtype === `F${8 * values.BYTES_PER_ELEMENT}`) {
    new Uint8Array(values.buffer, values.byteOffset).set(bytes.subarray(0, values.byteLength));
  } else if (dtype === 'F64') for (let i = 0; i < values.length; i++) values[i] = view.getFloat64(8 * i, true);
  else if (dtype === 'F32') for (let i = 0; i < values.length; i++) values[i] = view.getFloat32(4 * i, true);
  else {
    const table = dtype === 'F16' ? float16Values() : bfloat16Values();
    for (let i = 0; i < values.length; i++) values[i] = table[view.getUint16(2 * i, true)];
  }
}

/** The start of a file that holds these tensors in this order. Their bytes follow it. */
export function safetensorsHeader(
  tensors: readonly { name: string; dtype: FloatType; shape: readonly number[] }[],
): Buffer {
  let end = 0;
  const entries = tensors.map(({ name, dtype, shape }) => {
    const start = end;
    end += shape.reduce((product, length) => product * length, FLOAT_BYTES[dtype]);
    return [name, { dtype, shape, data_offsets: [start, end] }];
  });
  const json = Buffer.from(JSON.stringify({ __metadata__: { format: 'pt' }, ...Object.fromEntries(entries) }));
  // Spaces pad the header to a multiple of 8, so that readers can map the tensors in place.
  const header = Buffer.alloc(LENGTH_BYTES + 8 * Math.ceil(json.length / 8), ' ');
  header.writeBigUInt64LE(BigInt(header.length - LENGTH_BYTES));
  json.copy(header, LENGTH_BYTES);
  return header;
}
