// The FFT between a polynomial's coefficients and its slots, as a few sparse matrices (Chen, Chillotti and Song,
// Eurocrypt 2019). Stage b of the FFT mixes slots whose indices differ in bit b, so a run of stages is a matrix with few
// diagonals. On 8 slots:
//
//   bits 0 to 1     ┌ x x · · · · · · ┐     bits 1 to 3     ┌ x · x · x · x · ┐
//   offsets −1 … 1  │ x x · · · · · · │     offsets 0 … 6   │ · x · x · x · x │
//                   │ · · x x · · · · │     in steps of 2   │ x · x · x · x · │
//                   └ …               ┘                     └ …               ┘
//
// A run of r bits has 2^(r + 1) − 1 diagonals, or 2^r if it ends at the top bit, where rotations wrap around.
// The FFT's bit reversal is left out, since the way back undoes it.
import type { SlotMatrix } from '../linear/matrix.js';

/** The FFT stages on the bits `from` up to, but without, `to` of a slot's index. */
export interface StageRun {
  readonly from: number;
  readonly to: number;
}

export const radixOf = ({ from, to }: StageRun): number => 2 ** (to - from);

/** A run of the FFT from coefficients to values, or its inverse, on slots of period `slots`. */
export function dftMatrix(slots: number, run: StageRun, inverse: boolean): SlotMatrix {
  const stride = 2 ** run.from;
  const period = 2 ** run.to;
  const radix = period / stride;
  const wraps = period === slots;
  const first = wraps ? 0 : 1 - radix;
  return {
    name: `dft ${slots} ${run.from} ${run.to} ${inverse}`,
    period,
    offsets: Array.from({ length: radix - first }, (_, k) => (first + k) * stride),
    entries: { rule: 'fft', from: run.from, to: run.to, wraps, inverse },
  };
}

/** The matrix, with the second half of every `period` inputs first multiplied by i, or by −i if `sign` is −1. */
export function withTurnedHalf(matrix: SlotMatrix, period: number, sign: 1 | -1): SlotMatrix {
  return {
    ...matrix,
    name: `${matrix.name} turned ${period} ${sign}`,
    period,
    entries: { rule: 'turned', of: matrix, sign },
  };
}
