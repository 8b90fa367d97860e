// Random numbers that are the same on every machine, so that a program compiles to the same bytes.
import { expandSeed } from '../../he/random.js';

/** Uniform in (0, 1). */
export function uniformNumbers(count: number, stream: number): Float64Array {
  const bytes = expandSeed(new Uint8Array(32), stream, 0, 4 * count);
  const numbers = new Float64Array(count);
  for (let i = 0; i < count; i++) numbers[i] = (bytes.readUInt32LE(4 * i) + 0.5) / 2 ** 32;
  return numbers;
}
