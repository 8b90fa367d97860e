// How a bootstrap of so many slots is cut into levels. Planners and the simulator read this too.
// Stored plans and programs count on these levels, so a bootstrap may come to take fewer, and never more.
import type { BootstrapRequest } from '../evaluator.js';
import { bootstrapTiers } from '../keys/key-id.js';
import { primeAt, roundingNoise, type Params } from '../params.js';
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
  /** The runs of each level, from the lowest bits up. */
  readonly toCoefficients: readonly (readonly StageRun[])[];
  /** From the highest bits down. */
  readonly toSlots: readonly StageRun[];
  /** The level of the first rotations under the main secret. The top run of `toSlots` comes before. */
  readonly top: number;
}

/**
 * Slots to coefficients runs on two to four limbs, where diagonals are cheap and levels are dear. One run of 9 bits has
 * 512 diagonals, which cost about as much as a level that the circuit before would otherwise have to keep.
 */
function toCoefficientLevels(slots: number, bits: number, sharesPrime: boolean): StageRun[][] {
  const isOneRun = slots <= (sharesPrime ? 2 ** 7 : 2 ** 10);
  const runs =
    slots > 2 ** 13 ? evenRuns(bits, 5) : runsBetween(isOneRun ? [0, bits] : [0, Math.floor(bits / 2), bits]);
  const first = runs.splice(0, sharesPrime ? 2 : 1);
  return [first, ...runs.map((run) => [run])];
}

/**
 * For each size of the FFT in bits, where the runs of coefficients to slots end, but for the top one. Sizes with the same
 * cuts have the same keys, so there are few kinds.
 */
const CUTS = [[0], [0], [0], [0], [0], [2], [2], [4], [4], [4], [4], [3, 7], [3, 7], [4, 8], [4, 9], [5, 10]];

/** Enough for the entries of a matrix, or of two together, and far from the 2^62 that an encoding can hold. */
export const ENTRY_BITS = { single: 44, shared: 52 };

/** The top run's baby steps, with a key each. Doubling the least would cost more than a bit of the replicas' sum. */
export const SPARSE_ROTATIONS = { least: 16, most: 32 };

/** Up to so many slots these cuts will do, with giant steps in the top run. That is slower, but a level less. */
const SHORT = { slots: 2 ** 12, cuts: [4] };

/** The short cuts serve the levels from which the usual ones would need larger keys, or pass the top of the chain. */
function cutsOf(params: Params, slots: number, bits: number, level: number): readonly number[] {
  const usual = CUTS[bits];
  if (slots > SHORT.slots || usual.length === SHORT.cuts.length) return usual;
  const top = level + SINE_DEPTH + usual.length;
  return top < bootstrapTiers(params, top - 1, true).rotations.limbs ? usual : SHORT.cuts;
}

const pointsOfHalves = (slots: number): number => Math.ceil(slots / 2);

/** All the slots take a bit more than halves would, so that two can share them. */
export function fftOf(params: Params, slots: number, level: number, sharesPrime = false): Fft {
  const halves = slots < params.slots;
  const points = halves ? pointsOfHalves(slots) : slots;
  const bits = Math.log2(points);
  const cuts = cutsOf(params, slots, bits, level);
  return {
    points,
    halves,
    toCoefficients: toCoefficientLevels(slots, bits, sharesPrime),
    toSlots: runsBetween([0, ...cuts, bits]).reverse(),
    top: level + SINE_DEPTH + cuts.length,
  };
}

export function bootstrapInputLevel(slots: number, sharesPrime = false): number {
  return toCoefficientLevels(slots, Math.log2(pointsOfHalves(slots)), sharesPrime).length;
}

/**
 * What the rounding of its diagonals adds to a run's result, relative to that and times their scale. A diagonal has two
 * coefficients for each slot of its period, and there are two diagonals for each entry of a row, or the period is twice
 * as long.
 */
export const entryNoise = ({ to }: StageRun): number => Math.sqrt(2 ** to / 3);

/** The error that two runs with one prime add to a bootstrap of values at this scale, over their root mean square. */
export function sharedPrimeError(params: Params, request: BootstrapRequest, scale: number): number {
  const { halves, toCoefficients } = fftOf(params, request.slots, request.level, request.sharesPrime);
  const [low, high] = toCoefficients[0];
  if (!high) return 0;
  const gain = primeAt(params, 0) / (2 * Math.PI * request.amplitude * scale) / (halves ? 1 : 2);
  const entries = Math.min(2 ** (ENTRY_BITS.shared + 1), gain * params.scale);
  return Math.sqrt((2 * entryNoise(low) * entryNoise(high)) / entries);
}

export function highestBootstrapLevel(params: Params, slots: number): number {
  return params.maxLevel - SINE_DEPTH - (slots > SHORT.slots ? CUTS.at(-1)! : SHORT.cuts).length;
}
