import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CiphermaxError } from '../../support/errors.js';
import { decodeFloats, type FloatType, parseSafetensors, safetensorsHeader } from '../../support/safetensors.js';

const whole = Buffer.concat([
  safetensorsHeader([
    { name: 'a', dtype: 'F32', shape: [2, 2] },
    { name: 'b', dtype: 'F64', shape: [] },
  ]),
  Buffer.from(Float32Array.of(1, 2, 3, 4).buffer),
  Buffer.from(Float64Array.of(0.1).buffer),
]);

function withHeader(header: object, dataBytes: number) {
  const json = Buffer.from(JSON.stringify(header));
  return Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json, Buffer.alloc(dataBytes)]);
}

test('tensors and parts of them are read at any alignment', () => {
  const file = parseSafetensors(Buffer.concat([Buffer.alloc(1), whole]).subarray(1), 'x');
  expect([...file.readFloat32('a')]).toEqual([1, 2, 3, 4]);
  expect([...file.readFloat32('a', 1, 2)]).toEqual([2, 3]);
  expect([...file.readFloat64('b')]).toEqual([0.1]);
  expect(() => file.readFloat32('a', 3, 2)).toThrow(/outside/);
});

test.each<[FloatType, number[], number[]]>([
  ['F16', [0x3c00, 0xc100, 0x7bff, 1, 0x8000, 0xfc00, 0x7e00], [1, -2.5, 65504, 2 ** -24, -0, -Infinity, NaN]],
  ['BF16', [0x3f80, 0xc020, 0x4049, 1, 0x8000, 0xff80, 0x7fc0], [1, -2.5, 3.140625, 2 ** -133, -0, -Infinity, NaN]],
])('%s decodes to its exact values', (dtype, bits, expected) => {
  const values = new Float64Array(bits.length);
  decodeFloats(dtype, new Uint8Array(Uint16Array.from(bits).buffer), values);
  expect([...values]).toEqual(expected);
});

test('a file cut at any length is refused', () => {
  for (let length = 0; length < whole.length; length++)
    expect(() => parseSafetensors(whole.subarray(0, length), 'x')).toThrow(/cut off|has only/);
});

const entry = (shape: number[], start: number, end: number) => ({ dtype: 'F32', shape, data_offsets: [start, end] });

test.each([
  [withHeader({ a: entry([2 ** 40], 0, 4) }, 4), /do not fit its shape/],
  [withHeader({ a: entry([2 ** 40], 0, 2 ** 42) }, 4), /cut off/],
  [withHeader({ a: entry([1], 0, 4), b: entry([1], 0, 4) }, 4), /overlaps/],
  [withHeader({ a: entry([-1], 0, 4) }, 4), /no valid type, shape and offsets/],
  [withHeader({ a: entry([1], 0, 4) }, 5), /follow its last tensor/],
  [Buffer.from('version https://example.invalid/spec/v1\n'), /Git LFS pointer/],
])('a header that does not fit the file is refused (%#)', (bytes, message) => {
  expect(() => parseSafetensors(bytes, 'x')).toThrow(message);
});

test('a changed byte gives values or a clear error, never a crash', () => {
  const property = fc.property(fc.nat(whole.length - 1), fc.nat(255), (at, byte) => {
    try {
      const file = parseSafetensors(whole.with(at, byte), 'x');
      for (const [name, { count }] of file.tensors) expect(file.readFloat64(name)).toHaveLength(count);
    } catch (error) {
      expect(error).toBeInstanceOf(CiphermaxError);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
