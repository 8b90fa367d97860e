// Decrypted values are rounded before they leave the library. An exact decryption, beside its ciphertext, is a linear
// equation in the secret key (Li and Micciancio, 2021). Rounding takes the low bits out of that equation. It is a
// mitigation and no proof: see docs/security.md.
import { roundingNoise, type Params } from './params.js';

/** As fine as a float32 just below 1, and 2^10 times the noise of one rescaling at n16. */
export const DEFAULT_GRID_BITS = 24;
/** With steps of a quarter of the error allowed, rounding adds at most an eighth of that error. */
export const GUARD_BITS = 2;
/** The least step, in standard deviations of the noise: by default, and whatever `bits` asks. */
const MARGIN = { usual: 64, least: 8 };

const powerOfTwoAbove = (x: number): number => 2 ** Math.ceil(Math.log2(x));

/**
 * The power of two that values at this scale are rounded to. It follows from public facts alone. `bits` is the accuracy
 * that a caller asked for, and `noise` is a slot's standard deviation times the scale, by default that of one rescaling.
 */
export function gridStep(params: Params, scale: number, bits?: number, noise: number = roundingNoise(params)): number {
  const atLeast = (step: number, margin: number): number => Math.max(step, powerOfTwoAbove((margin * noise) / scale));
  const usual = atLeast(2 ** -DEFAULT_GRID_BITS, MARGIN.usual);
  return bits === undefined ? usual : Math.min(usual, atLeast(2 ** -(Math.ceil(bits) + GUARD_BITS), MARGIN.least));
}

/** Rounds in place to the nearest multiple of `step`. */
export function roundToGrid(values: Float64Array, step: number): Float64Array {
  const inverse = 1 / step;
  // Adding 0 turns -0 into 0, whose sign would show that of the noise.
  for (let i = 0; i < values.length; i++) values[i] = Math.round(values[i] * inverse) * step + 0;
  return values;
}
