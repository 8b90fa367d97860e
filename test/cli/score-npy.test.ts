import fc from 'fast-check';
import { expect, test } from 'vitest';
import { doubles, npy, rowsOf } from './read-bytes.js';

// 1.5, -2, 0 and -Infinity. The 80-bit numbers have stray bytes in their padding, as NumPy leaves them.
const ELEMENTS = {
  f2: '003e 00c0 0000 00fc',
  f4: '0000c03f 000000c0 00000000 000080ff',
  f8: '000000000000f83f 00000000000000c0 0000000000000000 000000000000f0ff',
  f12: '00000000000000c0ff3f0000 000000000000008000c00000 000000000000000000000000 0000000000000080ffff0000',
  'f16 of x86': `00000000000000c0ff3f1234ff3f0000 000000000000008000c000000000ff3f
                 0000000000000000000000000000ff3f 0000000000000080ffff000000000000`,
  'f16 of arm64': `0000000000000000000000000080ff3f 000000000000000000000000000000c0
                   00000000000000000000000000000000 0000000000000000000000000000ffff`,
};

test.each(Object.entries(ELEMENTS))('%s is read in both byte orders', async (type, hex) => {
  for (const order of '<>') {
    const elements = hex.split(/\s+/).map((element) => Buffer.from(element, 'hex'));
    const data = Buffer.concat(elements.map((bytes) => (order === '>' ? bytes.reverse() : bytes)));
    expect(await rowsOf(npy(order + type.split(' ')[0], [4], data))).toEqual([[1.5, -2, 0, -Infinity]]);
  }
});

test('integers are read', async () => {
  expect(await rowsOf(npy('<i8', [2], Buffer.from(BigInt64Array.of(-3n, 4n).buffer)))).toEqual([[-3, 4]]);
  expect(await rowsOf(npy('|u1', [2], Buffer.of(200, 4)))).toEqual([[200, 4]]);
});

test('C and Fortran order give the same rows, for any axes, version and chunk size', async () => {
  const shapes = fc.array(fc.integer({ min: 1, max: 4 }), { maxLength: 4 });
  await fc.assert(
    fc.asyncProperty(
      shapes,
      fc.constantFrom(1, 2, 3),
      fc.integer({ min: 1, max: 40 }),
      async (shape, version, size) => {
        const inOrder = Array.from({ length: shape.reduce((a, b) => a * b, 1) }, (_, i) => i);
        const fortran = shape.reduce(
          (offsets, length) => Array.from({ length }, (_, i) => offsets.map((offset) => offset * length + i)).flat(),
          [0],
        );
        const rows = await rowsOf(npy('<f8', shape, doubles(inOrder), { version }), size);
        expect(rows.flat()).toEqual(inOrder);
        expect(rows[0]).toHaveLength(shape.at(-1) ?? 1);
        expect(await rowsOf(npy('<f8', shape, doubles(fortran), { version, fortran: true }), size)).toEqual(rows);
      },
    ),
  );
});

test('a file cut anywhere is refused', async () => {
  const whole = npy('<f8', [2], doubles([1, 2]));
  for (let length = 6; length < whole.length; length++) {
    await expect(rowsOf(whole.subarray(0, length))).rejects.toThrow(/cut short/);
  }
});

test.each([
  ['NaN', npy('<f8', [2, 2], doubles([1, 2, NaN, 4])), 'BAD_FILE', /row 2, column 1: "NaN"/],
  ['+Infinity', npy('<f8', [2], doubles([1, Infinity])), 'BAD_FILE', /row 1, column 2: "Infinity"/],
  ['a second array', npy('<f8', [1], doubles([1, 2])), 'BAD_FILE', /goes on past/],
  ['complex values', npy('<c16', [1], doubles([1, 2])), 'BAD_FILE', /type "<c16"/],
  ['pickled objects', npy('|O', [1], doubles([1])), 'BAD_FILE', /type "\|O"/],
  ['an empty axis', npy('<f8', [0, 3], doubles([])), 'BAD_FILE', /no scores/],
  ['an absurd shape', npy('<f8', [1e15, 1e15, 8], doubles([1])), 'TOO_LARGE', /limit/],
  ['a future version', npy('<f8', [1], doubles([1]), { version: 4 }), 'UNKNOWN_VERSION', /version 4/],
])('a file with %s is refused', async (_, bytes, code, message) => {
  await expect(rowsOf(bytes)).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
});
