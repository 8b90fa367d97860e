import { CiphermaxError } from '../../support/errors.js';
import { decodeFloats, isFloatType, parseSafetensors } from '../../support/safetensors.js';
import { checkScores, chooseArray, rowsAndDim } from './array.js';
import { elementType, type ElementType } from './npy-types.js';
import type { ScoreTable } from './table.js';
import { quote } from './value.js';

/** A sign, an exponent and a fraction, with no patterns set aside for infinities and NaN. */
function plainFloat8(bits: number, fractionBits: number, bias: number): number {
  const exponent = (bits & 127) >> fractionBits;
  const fraction = (bits % 2 ** fractionBits) / 2 ** fractionBits;
  const size = exponent ? (1 + fraction) * 2 ** (exponent - bias) : fraction * 2 ** (1 - bias);
  return bits >> 7 ? -size : size;
}

function float8WithInfinities(bits: number): number {
  if ((bits & 127) > 124) return NaN;
  const value = plainFloat8(bits, 2, 15);
  return (bits & 127) === 124 ? value * Infinity : value;
}

/**
 * The 8-bit floats differ in where they keep NaN, and only E5M2 has infinities. They are not among the float types of
 * support/safetensors.ts, because a model's 8-bit weights mean nothing without their scales.
 */
const FLOAT8 = new Map<string, (bits: number) => number>([
  ['F8_E4M3', (bits) => ((bits & 127) === 127 ? NaN : plainFloat8(bits, 3, 7))],
  ['F8_E5M2', float8WithInfinities],
  ['F8_E4M3FNUZ', (bits) => (bits === 128 ? NaN : plainFloat8(bits, 3, 8))],
  ['F8_E5M2FNUZ', (bits) => (bits === 128 ? NaN : plainFloat8(bits, 2, 16))],
  ['F8_E8M0', (bits) => (bits === 255 ? NaN : 2 ** (bits - 127))],
]);

function otherType(dtype: string): ElementType | undefined {
  const decode = FLOAT8.get(dtype);
  if (decode) return { bytes: 1, reader: (data) => (index) => decode(data[index]) };
  const [, kind, bits] = /^([IU])(8|16|32|64)$/.exec(dtype) ?? [];
  return kind ? elementType(`<${kind.toLowerCase()}${Number(bits) / 8}`) : undefined;
}

export function readSafetensors(bytes: Buffer, name: string, wanted?: string): ScoreTable {
  const { dtype, shape, start, end } = chooseArray(parseSafetensors(bytes, name).tensors, name, wanted);
  const [rows, dim] = rowsAndDim(name, shape);
  const data = bytes.subarray(start, end);
  if (isFloatType(dtype)) {
    const scores = new Float64Array(rows * dim);
    decodeFloats(dtype, data, scores);
    return checkScores(name, { scores, rows, dim });
  }
  const type = otherType(dtype);
  if (!type || data.length !== rows * dim * type.bytes) {
    const cause = type ? 'a tensor whose bytes do not fit its shape' : `values of type ${quote(dtype)}`;
    throw new CiphermaxError('BAD_FILE', `${name} holds ${cause}. Save real numbers, as with tensor.float().`);
  }
  const element = type.reader(data);
  return checkScores(name, { scores: new Float64Array(rows * dim).map((_, index) => element(index)), rows, dim });
}
