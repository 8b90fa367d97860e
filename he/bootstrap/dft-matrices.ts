// Runs of the special FFT as sparse matrices, by their diagonals. The bit reversal is left out: the way back undoes it.
import { complexZeros, stageTwiddles } from '../encoding.js';
import type { SlotMatrix } from '../linear/matrix.js';
import type { StageRun } from './layout.js';

/** The one path of butterflies from place `source` to place `target` of a block, as a complex factor. */
function pathFactor({ from, to }: StageRun, target: number, source: number): [number, number] {
  let [re, im] = [1, 0];
  for (let bit = from; bit < to; bit++) {
    const half = 1 << bit;
    if ((source & half) === 0) continue;
    const twiddles = stageTwiddles(2 * half);
    const sign = target & half ? -1 : 1;
    const [cos, sin] = [sign * twiddles.re[target & (half - 1)], sign * twiddles.im[target & (half - 1)]];
    [re, im] = [re * cos - im * sin, re * sin + im * cos];
  }
  return [re, im];
}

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
    diagonal(offset) {
      const diagonal = complexZeros(period);
      for (let row = 0; row < period; row++) {
        const column = wraps ? (row + offset) % period : row + offset;
        if (column < 0 || column >= period) continue;
        // A run is unitary but for a factor of √radix, so its inverse is the conjugate transpose over the radix.
        const [re, im] = inverse ? pathFactor(run, column, row) : pathFactor(run, row, column);
        diagonal.re[row] = inverse ? re / radix : re;
        diagonal.im[row] = inverse ? -im / radix : im;
      }
      return diagonal;
    },
  };
}
