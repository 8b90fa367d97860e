// How a bootstrap of so many slots is cut into levels. The planner reads this too.
import type { BootstrapMethod } from '../evaluator.js';
import { roundingNoise, type Params } from '../params.js';

/** The method for new circuits. */
export const FASTEST: BootstrapMethod = 'spread';

/** A run of FFT stages that is merged into one matrix: those on blocks of 2^(from + 1) to 2^to slots. */
export interface StageRun {
  readonly from: number;
  readonly to: number;
}

/** One squaring, a polynomial of degree 15, and three double angles. */
export const SINE_DEPTH = 8;

/** The error of a bootstrap, as a share of its amplitude. */
export interface BootstrapError {
  /** The standard deviation of the noise, which averaging over replicas reduces. */
  readonly typical: number;
  /** Its worst slot. The tail is long: the noise depends on how near the slot is to a turning point of the cosine. */
  readonly worst: number;
  /** What replicas have in common: the error of the polynomial. */
  readonly shared: number;
}

/** Measured at n16 and on the toy ring; a test holds the engine to it. */
export function bootstrapError(params: Params, method?: BootstrapMethod): BootstrapError {
  void method;
  const rounding = roundingNoise(params) / params.scale;
  const shared = 2 ** -24.5;
  return { typical: 2 ** 9 * rounding + shared / 8, worst: 2 ** 14.5 * rounding + shared, shared };
}

function runsOf(bits: number, size: number): StageRun[] {
  // A last run of one bit joins the one before: its diagonals wrap around, so they are no more.
  const count = Math.max(1, Math.ceil((bits - 1) / size));
  return Array.from({ length: count }, (_, i) => ({ from: i * size, to: i === count - 1 ? bits : (i + 1) * size }));
}

/** Slots to coefficients runs on two to four limbs, where diagonals are cheap and levels are dear. */
export function toCoefficientRuns(slots: number): StageRun[] {
  const bits = Math.log2(slots);
  return runsOf(bits, bits > 13 ? 5 : 6);
}

/** Coefficients to slots runs at the top. Its runs start at the same bits for most sizes, so that they share keys. */
export function toSlotRuns(slots: number): StageRun[] {
  const bits = Math.log2(slots);
  return runsOf(bits, bits > 13 ? 5 : 4).reverse();
}

export function bootstrapInputLevel(slots: number, method?: BootstrapMethod): number {
  void method;
  return toCoefficientRuns(slots).length;
}

/** The levels between the raised ciphertext and the result. */
export function bootstrapDepth(slots: number, method?: BootstrapMethod): number {
  void method;
  return toSlotRuns(slots).length + SINE_DEPTH;
}

export function highestBootstrapLevel(params: Params, slots: number, method?: BootstrapMethod): number {
  return params.maxLevel - bootstrapDepth(slots, method);
}
