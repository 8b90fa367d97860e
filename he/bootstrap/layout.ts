// How a bootstrap of so many slots is cut into levels. Planners and the simulator read this too.
// Stored plans and programs count on these levels, so a bootstrap may come to take fewer, and never more.
import { roundingNoise, type Params } from '../params.js';
import type { StageRun } from './dft-matrices.js';

/** One squaring, a polynomial of degree 14, and three double angles. */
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

/**
 * Most of the noise is the rounding of the sine's first square. Where a coefficient has no multiple of q0 to lose, a
 * quarter of the time, the sine's slope in that square is (2π / SINE_GAIN)² / π = 830, and it is 2^9 in the root mean
 * square. factored-cosine.ts cancels over half of that, which is a margin here. The other two figures are measured, at
 * n16 and on the toy ring, and tests hold the bootstrap to them.
 */
const SINE_ERROR = { typicalRoundings: 2 ** 9, worstRoundings: 2 ** 14.5, shared: 2 ** -24.5 };

export function bootstrapError(params: Params): BootstrapError {
  const rounding = roundingNoise(params) / params.scale;
  const { typicalRoundings, worstRoundings, shared } = SINE_ERROR;
  return { typical: typicalRoundings * rounding + shared / 8, worst: worstRoundings * rounding + shared, shared };
}

/** The runs between neighbouring cuts, from the lowest bits up. */
function runsBetween(cuts: readonly number[]): StageRun[] {
  return cuts.slice(1).map((to, i) => ({ from: cuts[i], to }));
}

function evenRuns(bits: number, size: number): StageRun[] {
  // A last run of one bit joins the one before: its diagonals wrap around, so they are no more.
  const count = Math.max(1, Math.ceil((bits - 1) / size));
  return runsBetween([...Array.from({ length: count }, (_, i) => i * size), bits]);
}

/** The bits of the FFT, which works on half as many complex slots. */
export function pairedBits(slots: number): number {
  return Math.max(0, Math.log2(slots) - 1);
}

/**
 * Slots to coefficients runs on two to four limbs, where diagonals are cheap and levels are dear. One run of 8 bits has
 * 256 diagonals, which cost about as much as a level that the circuit before would otherwise have to keep.
 */
export function toCoefficientRuns(slots: number): StageRun[] {
  const bits = pairedBits(slots);
  if (slots > 2 ** 13) return evenRuns(bits, 5);
  return runsBetween(bits <= 8 ? [0, bits] : [0, Math.floor(bits / 2), bits]);
}

/**
 * For each size of the FFT in bits, where its runs end, but for the top one. That one has 4 bits if it can and
 * at most 5, since it takes a key for each diagonal. Most cuts are at even bits, so that sizes share keys.
 */
const CUTS = [[0], [0], [0], [0], [0], [2], [2], [4], [4], [4], [5], [3, 7], [3, 7], [4, 8], [4, 9]];

/** Coefficients to slots runs at the top of the chain, from the highest bits down. */
export function toSlotRuns(slots: number): StageRun[] {
  return runsBetween([0, ...CUTS[pairedBits(slots)], pairedBits(slots)]).reverse();
}

export function bootstrapInputLevel(slots: number): number {
  return toCoefficientRuns(slots).length;
}

/** The levels from the first rotation under the main secret to the result. The FFT's top run comes before. */
export function bootstrapDepth(slots: number): number {
  return toSlotRuns(slots).length - 1 + SINE_DEPTH;
}

export function highestBootstrapLevel(params: Params, slots: number): number {
  return params.maxLevel - bootstrapDepth(slots);
}
