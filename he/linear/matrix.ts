// Any matrix on the slots, given by its diagonals (Halevi and Shoup, CRYPTO 2014):
//
//   out[i] = Σ_k diagonal(k)[i] · in[i + k]        ┌ a b · · ┐   diagonal(0) = a c e g
//                                                  │ · c d · │   diagonal(1) = b d f h
// Each diagonal costs a rotation and a product.    │ · · e f │
// Indices wrap around the slots.                   └ h · · g ┘
import type { MatrixData, RealEntries } from './entries.js';

export interface SlotMatrix extends MatrixData {
  /** Each baby step needs a rotation key of its own, so a circuit may want fewer than would be fastest. */
  readonly maxBabySteps?: number;
  /** Gives every diagonal a rotation of its own, and so a key. */
  readonly babyStepsOnly?: boolean;
  /** The distance between giant steps, where several matrices must agree on it. */
  readonly span?: number;
}

/** A matrix of real entries, as a circuit can use it. */
export interface RealMatrix extends SlotMatrix {
  /** Allows a product of blocks the faster way of complex.ts, in which the input's imaginary noise adds to its real noise. */
  readonly complex?: boolean;
  readonly entries: RealEntries;
}

/** On the simulator a malformed matrix would give a number, and on CKKS another one or a puzzling error. */
export function checkMatrix({ name, period, offsets }: SlotMatrix): void {
  const refuse = (fault: string): RangeError => new RangeError(`The matrix "${name}" ${fault}.`);
  if (offsets.length === 0) throw refuse('has no diagonal');
  if (new Set(offsets).size < offsets.length) throw refuse('names a diagonal twice');
  if (!Number.isInteger(Math.log2(period))) throw refuse(`has a period of ${period}, which is no power of two`);
}

/** Baby steps and giant steps: each offset is one of each, so d diagonals take about 2√d rotations. */
export interface Schedule {
  readonly babies: readonly number[];
  /** For each giant step, in ascending order, whether the sum with each baby step is a diagonal's offset. */
  readonly rows: readonly { readonly giant: number; readonly used: readonly boolean[] }[];
}

/** Baby steps share one decomposition, so each is only a product with a key: a quarter of a giant step. */
const GIANT_COST = 4;

function scheduleWith(offsets: readonly number[], span: number): Schedule {
  const giantOf = (offset: number): number => Math.floor(offset / span) * span + 0;
  const babies = [...new Set(offsets.map((offset) => offset - giantOf(offset)))].sort((a, b) => a - b);
  const present = new Set(offsets);
  const giants = [...new Set(offsets.map(giantOf))];
  return { babies, rows: giants.map((giant) => ({ giant, used: babies.map((baby) => present.has(giant + baby)) })) };
}

/** The largest power of two that divides them all. */
export function strideOf(offsets: readonly number[]): number {
  const bits = offsets.reduce((all, offset) => all | offset, 0);
  return bits & -bits || 1;
}

export function scheduleOf(matrix: SlotMatrix): Schedule {
  checkMatrix(matrix);
  const { offsets, maxBabySteps = Infinity } = matrix;
  if (matrix.babyStepsOnly) return { babies: offsets, rows: [{ giant: 0, used: offsets.map(() => true) }] };
  if (matrix.span) return scheduleWith(offsets, matrix.span);
  const stride = strideOf(offsets);
  const most = Math.min(maxBabySteps, 2 ** Math.ceil(Math.log2(2 * offsets.length) / 2));
  // Stored keys depend on this choice for a bootstrap's matrices, whose diagonals are evenly spaced.
  if (offsets.at(-1)! - offsets[0] === (offsets.length - 1) * stride) return scheduleWith(offsets, most * stride);
  const cost = ({ babies, rows }: Schedule): number => babies.length + GIANT_COST * rows.length;
  const choices = Array.from({ length: Math.log2(most) + 1 }, (_, log) => scheduleWith(offsets, stride * 2 ** log));
  return choices.reduce((best, choice) => (cost(choice) < cost(best) ? choice : best));
}

/** Slots of period n are a polynomial of 2n terms, whose NTT repeats each word. Kernels need runs of at least 8. */
export function wordsOf(degree: number, { period }: SlotMatrix): number {
  return 16 * period <= degree ? 2 * period : degree;
}

/** Dividing a baby step by P takes about as long as encoding and multiplying this many long diagonals modulo P. */
const DIAGONALS_PER_DIVISION = 4;

/** Whether the baby steps go back to modulo Q before they are multiplied, which adds a rounding to them. */
export function dividesBabySteps(degree: number, matrix: SlotMatrix): boolean {
  const { length } = scheduleOf(matrix).babies;
  return wordsOf(degree, matrix) === degree && matrix.offsets.length >= DIAGONALS_PER_DIVISION * length;
}

/** The fewest signed powers of two that sum to a rotation. Few keys then serve every distance. */
export function signedPowers(steps: number): number[] {
  const powers: number[] = [];
  for (let rest = steps, power = 1; rest !== 0; rest /= 2, power *= 2) {
    if (rest % 2 === 0) continue;
    const digit = (rest & 3) === 1 ? 1 : -1;
    powers.push(digit * power);
    rest -= digit;
  }
  return powers;
}
