// What an overflow does to a ciphertext's slots, for the simulator.
import { coefficientsToSlots, slotsToCoefficients } from './encoding.js';

/**
 * Each coefficient wraps around the modulus by itself. Unlike slots are ruined by that, all of them. But equal slots are
 * one coefficient, and wrap around together to a value that may look quite usual.
 */
export function wrapSlots(slots: Float64Array, modulus: number): void {
  // A value past the largest double has no remainder.
  if (!slots.every(Number.isFinite)) return void slots.fill(NaN);
  const centered = (coefficient: number): number => {
    const rest = coefficient % modulus;
    return rest - modulus * Math.round(rest / modulus);
  };
  slots.set(coefficientsToSlots(slotsToCoefficients(slots).map(centered), 1));
}
