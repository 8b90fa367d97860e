// The two floats of 16 bits, to and from their bit patterns. Node 20 has no Float16Array.
import { lazy } from './lazy.js';

/** The value of every bit pattern of a 16-bit IEEE 754 type. */
function tabulate(exponentBits: number, fractionBits: number): Float32Array {
  const top = 2 ** exponentBits - 1;
  const bias = top >> 1;
  return Float32Array.from({ length: 1 << 16 }, (_, bits) => {
    const sign = bits >> 15 ? -1 : 1;
    const exponent = (bits >> fractionBits) & top;
    const fraction = (bits % 2 ** fractionBits) / 2 ** fractionBits;
    if (exponent === top) return fraction ? NaN : sign * Infinity;
    return sign * (exponent ? (1 + fraction) * 2 ** (exponent - bias) : fraction * 2 ** (1 - bias));
  });
}

/** Each is indexed by the bit pattern. */
export const float16Values = lazy(() => tabulate(5, 10));
export const bfloat16Values = lazy(() => tabulate(8, 7));

export function toFloat16(value: number): number {
  const size = Math.abs(value);
  const exponent = Math.max(Math.floor(Math.log2(size)), -14);
  // A fraction that rounds up to 2048 carries into the exponent, as it should.
  const bits = size >= 65520 ? 0x7c00 : (exponent + 14) * 1024 + Math.round(size * 2 ** (10 - exponent));
  return (value < 0 ? 0x8000 : 0) | bits;
}
