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

/** The FFT of a bootstrap. Its points are complex, so each carries two real slots. */
export interface Fft {
  readonly points: number;
  /** The two are the halves of one ciphertext's period. Otherwise they are the same slot of two ciphertexts. */
  readonly halves: boolean;
  /** From the lowest bits up. */
  readonly toCoefficients: readonly StageRun[];
  /** From the highest bits down. */
  readonly toSlots: readonly StageRun[];
}

/**
 * Slots to coefficients runs on two to four limbs, where diagonals are cheap and levels are dear. One run of 8 bits has
 * 256 diagonals, which cost about as much as a level that the circuit before would otherwise have to keep.
 */
function toCoefficientRuns(slots: number, bits: number): StageRun[] {
  if (slots > 2 ** 13) return evenRuns(bits, 5);
  return runsBetween(slots <= 2 ** 9 ? [0, bits] : [0, Math.floor(bits / 2), bits]);
}

/** The top run of coefficients to slots takes a key for each diagonal. */
const MOST_TOP_BITS = 5;

/**
 * For 1, 2, 4, … slots, where the runs of coefficients to slots end, but for the top one. That one has 4 bits if it can.
 * Most cuts are at even bits, so that sizes share keys.
 */
const CUTS = [[0], [0], [0], [0], [0], [0], [2], [2], [4], [4], [4], [5], [3, 7], [3, 7], [4, 8], [4, 9]];

/** All the slots have a bit more than their halves would, in as many runs, so that two ciphertexts can share them. */
export function fftOf(params: Params, slots: number): Fft {
  const halves = slots < params.slots;
  const points = halves ? Math.ceil(slots / 2) : slots;
  const bits = Math.log2(points);
  const cuts = CUTS[Math.log2(slots)];
  const excess = Math.max(0, bits - cuts.at(-1)! - MOST_TOP_BITS);
  const toSlots = runsBetween([0, ...cuts.map((cut) => cut + excess), bits]).reverse();
  return { points, halves, toCoefficients: toCoefficientRuns(slots, bits), toSlots };
}

export function bootstrapInputLevel(slots: number): number {
  return toCoefficientRuns(slots, Math.log2(Math.ceil(slots / 2))).length;
}

/** The levels from the first rotation under the main secret to the result. The FFT's top run comes before. */
export function bootstrapDepth(slots: number): number {
  return CUTS[Math.log2(slots)].length + SINE_DEPTH;
}

export function highestBootstrapLevel(params: Params, slots: number): number {
  return params.maxLevel - bootstrapDepth(slots);
}
