import { bfloat16Values, float16Values } from '../../support/float16.js';

type ReadElement = (view: DataView, at: number, littleEndian: boolean) => number;

const PLAIN_TYPES: Record<string, ReadElement> = {
  f2: (view, at, little) => float16Values()[view.getUint16(at, little)],
  f4: (view, at, little) => view.getFloat32(at, little),
  f8: (view, at, little) => view.getFloat64(at, little),
  f12: (view, at) => readExtended(view, at),
  // NumPy has no name for bfloat16, and saves it as two raw bytes: the upper half of a float32.
  V2: (view, at, little) => bfloat16Values()[view.getUint16(at, little)],
  i1: (view, at) => view.getInt8(at),
  i2: (view, at, little) => view.getInt16(at, little),
  i4: (view, at, little) => view.getInt32(at, little),
  i8: (view, at, little) => Number(view.getBigInt64(at, little)),
  u1: (view, at) => view.getUint8(at),
  u2: (view, at, little) => view.getUint16(at, little),
  u4: (view, at, little) => view.getUint32(at, little),
  u8: (view, at, little) => Number(view.getBigUint64(at, little)),
};

const LONG_BIAS = 16383;
const LONG_SPECIAL = 0x7fff;

export interface ElementType {
  readonly bytes: number;
  /** Gives the function that reads element i. It may reorder the bytes of `data`. */
  reader(data: Buffer): (index: number) => number;
}

/** The element type that a NumPy type string such as `<f4` names, if it is a real number. */
export function elementType(descr: string): ElementType | undefined {
  const [, order, code] = /^([<>|=]?)([fiuV]\d+)$/.exec(descr) ?? [];
  if (code !== 'f16' && !PLAIN_TYPES[code]) return undefined;
  const bytes = Number(code.slice(1));
  return {
    bytes,
    reader(data) {
      const view = new DataView(data.buffer, data.byteOffset, data.length);
      if (bytes > 8 && order === '>') {
        for (let at = 0; at < data.length; at += bytes) data.subarray(at, at + bytes).reverse();
      }
      const read = PLAIN_TYPES[code] ?? (holdsExtended(view) ? readExtended : readQuadruple);
      return (index) => read(view, index * bytes, order !== '>');
    },
  };
}

/** The 80-bit format of x86, followed by padding that can hold anything. */
function readExtended(view: DataView, at: number): number {
  const fraction = (view.getUint32(at + 4, true) & 0x7fffffff) * 2 ** -31 + view.getUint32(at, true) * 2 ** -63;
  return longDouble(view.getUint16(at + 8, true), fraction);
}

/** IEEE binary128, the long double of arm64 Linux. */
function readQuadruple(view: DataView, at: number): number {
  const fraction = view.getUint32(at + 10, true) * 2 ** -32 + view.getUint32(at + 6, true) * 2 ** -64;
  return longDouble(view.getUint16(at + 14, true), fraction);
}

function longDouble(signAndExponent: number, fraction: number): number {
  const sign = signAndExponent >> 15 ? -1 : 1;
  const exponent = signAndExponent & LONG_SPECIAL;
  if (exponent === LONG_SPECIAL) return fraction ? NaN : sign * Infinity;
  return sign * (1 + fraction) * 2 ** (exponent - LONG_BIAS);
}

/**
 * NumPy calls both long formats f16, so only the bits tell them apart. An 80-bit number is all zeros or has its
 * leading one written out. The low bits of a binary128 number seldom pass for that with an exponent that a double
 * can hold, except as zeros.
 */
function holdsExtended(view: DataView): boolean {
  const isUsual = (exponent: number): boolean => exponent === LONG_SPECIAL || Math.abs(exponent - LONG_BIAS) < 1100;
  let allZero = true;
  let allQuadruple = true;
  for (let at = 0; at < view.byteLength; at += 16) {
    const exponent = view.getUint16(at + 8, true) & LONG_SPECIAL;
    const leading = view.getUint32(at + 4, true);
    const top = view.getUint16(at + 14, true) & LONG_SPECIAL;
    allQuadruple &&= top === 0 || isUsual(top);
    if (exponent === 0 && leading === 0) continue;
    if (leading >>> 31 === 0 || !isUsual(exponent)) return false;
    allZero = false;
  }
  return !(allZero && allQuadruple);
}
