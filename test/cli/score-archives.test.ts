import { crc32, deflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { isBadInput } from '../../support/errors.js';
import { doubles, npy, rowsOf } from './read-bytes.js';

function words(...values: number[]): Buffer {
  return Buffer.from(Uint32Array.from(values).buffer);
}

function zip(files: Record<string, Buffer>, deflate = true): Buffer {
  const [parts, index]: Buffer[][] = [[], []];
  for (const [name, data] of Object.entries(files)) {
    const stored = deflate ? deflateRawSync(data) : data;
    const fields = words(0, crc32(data), stored.length, data.length, name.length);
    const head = Buffer.concat([Buffer.of(20, 0, 0, 0, deflate ? 8 : 0, 0), fields]);
    const offset = words(Buffer.concat(parts).length);
    index.push(Buffer.from('PK\x01\x02\x14\0'), head, Buffer.alloc(10), offset, Buffer.from(name));
    parts.push(Buffer.from('PK\x03\x04'), head, Buffer.from(name), stored);
  }
  const [body, directory] = [parts, index].map((list) => Buffer.concat(list));
  const end = words(0x06054b50, 0, Object.keys(files).length * 0x10001, directory.length, body.length);
  return Buffer.concat([body, directory, end, Buffer.alloc(2)]);
}

function safetensors(tensors: Record<string, [dtype: string, shape: number[], hex: string]>): Buffer {
  let data = Buffer.alloc(0);
  const entries = Object.entries(tensors).map(([name, [dtype, shape, hex]]) => {
    const start = data.length;
    data = Buffer.concat([data, Buffer.from(hex.replaceAll(' ', ''), 'hex')]);
    return [name, { dtype, shape, data_offsets: [start, data.length] }];
  });
  const header = Buffer.from(JSON.stringify(Object.fromEntries(entries)));
  return Buffer.concat([words(header.length, 0), header, data]);
}

const pair = (a: number, b: number) => npy('<f8', [2], doubles([a, b]));
const NPZ = zip({ 'q.npy': pair(1, 2), 'k.npy': pair(3, 4) });
const TENSORS = safetensors({ q: ['I8', [2], '01 02'], k: ['F16', [2], '0042 0044'] });

test.each([true, false])('the only array of an .npz is read (compressed: %s)', async (deflate) => {
  expect(await rowsOf(zip({ 'arr_0.npy': pair(1.5, -2) }, deflate), 5)).toEqual([[1.5, -2]]);
});

test('bfloat16 from NumPy is read, with a warning', async () => {
  const warnings: string[] = [];
  const file = zip({ 'x.npy': npy('<V2', [3], Buffer.from('c03f00c080ff', 'hex')) });
  expect(await rowsOf(file, 5, (message) => warnings.push(message))).toEqual([[1.5, -2, -Infinity]]);
  expect(warnings).toEqual([expect.stringContaining('bfloat16')]);
});

test.each([
  ['F64', '000000000000f83f 00000000000000c0', [1.5, -2]],
  ['F32', '0000c03f 000080ff', [1.5, -Infinity]],
  ['F16', '003e 00fc', [1.5, -Infinity]],
  ['BF16', 'c03f 80ff', [1.5, -Infinity]],
  ['F8_E4M3', '3c fe 01', [1.5, -448, 2 ** -9]],
  ['F8_E5M2', '3e fb 01 fc', [1.5, -57344, 2 ** -16, -Infinity]],
  ['F8_E4M3FNUZ', '44 ff 01', [1.5, -240, 2 ** -10]],
  ['F8_E5M2FNUZ', '42 ff 01', [1.5, -57344, 2 ** -17]],
  ['F8_E8M0', '7f 81', [1, 4]],
  ['I32', 'fdffffff 04000000', [-3, 4]],
])('a tensor of %s is read', async (dtype, hex, row) => {
  expect(await rowsOf(safetensors({ x: [dtype, [1, 1, row.length], hex] }), 5)).toEqual([row]);
});

test.each([
  ['.npz', NPZ],
  ['.safetensors', TENSORS],
])('the arrays of a %s are listed, and one is taken by name', async (_, file) => {
  await expect(rowsOf(file)).rejects.toThrow('holds 2 arrays. Pass --array with one of "q", "k".');
  await expect(rowsOf(file, 5, undefined, { array: 'v' })).rejects.toThrow(/no array "v".*"q", "k"/);
  expect(await rowsOf(file, 5, undefined, { array: 'k' })).toEqual([[3, 4]]);
});

test.each([
  ['a workbook', zip({ 'xl/workbook.xml': Buffer.from('<a/>') }), /zip archive without arrays/],
  ['an array that inflates past its header', zip({ 'x.npy': npy('<f8', [2], Buffer.alloc(2 ** 24)) }), /goes on past/],
  ['a shape over the limits', zip({ 'x.npy': npy('<f8', [2 ** 20, 2 ** 10], Buffer.alloc(8)) }), /over the limit/],
  ['NaN in 8 bits', safetensors({ x: ['F8_E4M3', [2], '3c 7f'] }), /column 2: "NaN" is not a score/],
  ['truth values', safetensors({ x: ['BOOL', [2], '00 01'] }), /type "BOOL"/],
  ['too few bytes', safetensors({ x: ['F8_E5M2', [3], '00 01'] }), /do not fit its shape/],
])('%s is refused', async (_, file, message) => {
  await expect(rowsOf(file)).rejects.toThrow(message);
});

test('a damaged .npz gives the right scores or a message for the user', async () => {
  const files = fc.constantFrom(NPZ, zip({ 'k.npy': pair(3, 4) }, false));
  await fc.assert(
    fc.asyncProperty(files, fc.nat(), fc.integer({ min: 1, max: 255 }), async (file, place, flip) => {
      const bytes = Buffer.from(file);
      bytes[place % bytes.length] ^= flip;
      const outcome = await rowsOf(bytes, 64, undefined, { array: 'k' }).catch((error) => error);
      if (outcome instanceof Error) expect(isBadInput(outcome), outcome.stack).toBe(true);
      else expect(outcome).toEqual([[3, 4]]);
    }),
    { numRuns: 400 },
  );
});
