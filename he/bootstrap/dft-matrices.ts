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
import { complexZeros, stageTwiddles, type ComplexVector } from '../encoding.js';
import type { SlotMatrix } from '../linear/matrix.js';

/** The FFT stages on the bits `from` up to, but without, `to` of a slot's index. */
export interface StageRun {
  readonly from: number;
  readonly to: number;
}

export interface ComplexMatrix extends SlotMatrix {
  diagonal(offset: number): ComplexVector;
}

/** One path of butterflies leads from each source to each target. An entry is the product of the twiddles along it. */
function diagonalOf({ from, to }: StageRun, offset: number, wraps: boolean, inverse: boolean): ComplexVector {
  const period = 2 ** to;
  const radix = 2 ** (to - from);
  const twiddles = Array.from({ length: to }, (_, bit) => stageTwiddles(2 << bit));
  const diagonal = complexZeros(period);
  for (let row = 0; row < period; row++) {
    const column = wraps ? (row + offset) % period : row + offset;
    if (column < 0 || column >= period) continue;
    // A run is unitary but for a factor of √radix, so its inverse is the conjugate transpose over the radix.
    const source = inverse ? row : column;
    const target = inverse ? column : row;
    let re = 1;
    let im = 0;
    for (let bit = from; bit < to; bit++) {
      const half = 1 << bit;
      if ((source & half) === 0) continue;
      const sign = target & half ? -1 : 1;
      const cos = sign * twiddles[bit].re[target & (half - 1)];
      const sin = sign * twiddles[bit].im[target & (half - 1)];
      const turned = re * cos - im * sin;
      im = re * sin + im * cos;
      re = turned;
    }
    diagonal.re[row] = inverse ? re / radix : re;
    diagonal.im[row] = inverse ? -im / radix : im;
  }
  return diagonal;
}

/** A run of the FFT from coefficients to values, or its inverse, on slots of period `slots`. */
export function dftMatrix(slots: number, run: StageRun, inverse: boolean): ComplexMatrix {
  const stride = 2 ** run.from;
  const period = 2 ** run.to;
  const radix = period / stride;
  const wraps = period === slots;
  const first = wraps ? 0 : 1 - radix;
  return {
    name: `dft ${slots} ${run.from} ${run.to} ${inverse}`,
    period,
    offsets: Array.from({ length: radix - first }, (_, k) => (first + k) * stride),
    diagonal: (offset) => diagonalOf(run, offset, wraps, inverse),
  };
}

/** The matrix, with the second half of every `period` inputs first multiplied by i, or by −i if `sign` is −1. */
export function withTurnedHalf(matrix: ComplexMatrix, period: number, sign: 1 | -1): ComplexMatrix {
  return {
    ...matrix,
    name: `${matrix.name} turned ${period} ${sign}`,
    period,
    diagonal(offset) {
      const { re, im } = matrix.diagonal(offset);
      const turned = complexZeros(period);
      for (let row = 0; row < period; row++) {
        const at = row % matrix.period;
        const secondHalf = ((row + offset) & (period / 2)) !== 0;
        turned.re[row] = secondHalf ? -sign * im[at] : re[at];
        turned.im[row] = secondHalf ? sign * re[at] : im[at];
      }
      return turned;
    },
  };
}
