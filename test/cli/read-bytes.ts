import type { ReadFlags } from '../../cli/scores/flags.js';
import { readScores } from '../../cli/scores/read.js';

/** An input that arrives in chunks of `size` bytes. */
export function inputOf(content: string | Uint8Array, size = 1 << 16) {
  const bytes = Buffer.from(content);
  async function* chunks() {
    for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
  }
  return { name: 'scores', chunks: chunks() };
}

/** The rows of a score file, each at its own length. */
export async function rowsOf(
  content: string | Uint8Array,
  size?: number,
  warn?: (message: string) => void,
  flags?: ReadFlags,
) {
  const { scores, rows, dim, lengths } = await readScores(inputOf(content, size), warn, flags);
  return Array.from({ length: rows }, (_, row) => [...scores.subarray(row * dim, row * dim + (lengths?.[row] ?? dim))]);
}

export function npy(descr: string, shape: number[], data: Uint8Array, { fortran = false, version = 1 } = {}) {
  const axes = shape.map((length) => `${length}, `).join('');
  const header = `{'descr': '${descr}', 'fortran_order': ${fortran ? 'True' : 'False'}, 'shape': (${axes}), }  \n`;
  const length = Buffer.alloc(version === 1 ? 2 : 4);
  length.writeUInt16LE(header.length);
  return Buffer.concat([Buffer.from('\x93NUMPY', 'latin1'), Buffer.of(version, 0), length, Buffer.from(header), data]);
}

export const doubles = (values: number[]) => Buffer.from(Float64Array.from(values).buffer);
