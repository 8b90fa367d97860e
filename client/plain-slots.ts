// What is known of the plain arrays that callers get from us, and may hand back.
import type { Target } from '../he/evaluator.js';

/** The arrays that a client has decrypted. Their sum shows whether the caller has changed them since. */
const decrypted = new WeakMap<ArrayLike<number>, { readonly probabilities: boolean; readonly sum: number }>();

const sumOf = (slots: Float64Array): number => slots.reduce((a, b) => a + b, 0);

export function noteDecrypted(slots: Float64Array, probabilities: boolean): Float64Array {
  decrypted.set(slots, { probabilities, sum: sumOf(slots) });
  return slots;
}

export function holdsProbabilities(slots: ArrayLike<number>): boolean {
  const note = decrypted.get(slots);
  return note?.probabilities === true && note.sum === sumOf(slots as Float64Array);
}

export function wasDecrypted(slots: ArrayLike<number>): boolean {
  return decrypted.has(slots);
}

const weights = new WeakMap<ArrayLike<number>, Target>();

/** For values that are packed to be multiplied by probabilities, which will stand at `target`. */
export function noteWeights(slots: Float64Array, target: Target): Float64Array {
  weights.set(slots, target);
  return slots;
}

export function weightsOf(slots: ArrayLike<number>): Target | undefined {
  return weights.get(slots);
}
