// A matrix times slots in the clear, for the simulator.
import { diagonalOf } from './entries.js';
import { checkMatrix, type RealMatrix } from './matrix.js';

/** Replicas that differ by less than this share of the largest slot differ by noise alone. */
const REPLICA_TOLERANCE = 2 ** -12;

function periodOf(slots: Float64Array, shortest: number): number {
  const tolerance = REPLICA_TOLERANCE * slots.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  let period = slots.length;
  for (let half = period / 2; half >= shortest; period = half, half /= 2) {
    for (let i = 0; i < half; i++) if (Math.abs(slots[i] - slots[i + half]) > tolerance) return period;
  }
  return period;
}

/**
 * out += gain · matrix · slots. One replica stands for all, which makes a large model many times faster. Rows that
 * differ by less than the tolerance would pass for replicas, so they need `everySlot`.
 */
export function addProduct(
  out: Float64Array,
  matrix: RealMatrix,
  slots: Float64Array,
  gain: number,
  everySlot = false,
): void {
  checkMatrix(matrix);
  const period = matrix.offsets.length > 1 && !everySlot ? periodOf(slots, matrix.period) : slots.length;
  const twice = new Float64Array(2 * period);
  for (const start of [0, period]) twice.set(slots.subarray(0, period), start);
  const sums = new Float64Array(period);
  for (const offset of matrix.offsets) {
    const { re } = diagonalOf(matrix, offset);
    for (let start = 0, shift = offset & (period - 1); start < period; start += re.length) {
      for (let i = 0; i < re.length; i++) sums[start + i] += re[i] * twice[start + shift + i];
    }
  }
  for (let i = 0; i < out.length; i++) out[i] += gain * sums[i & (period - 1)];
}
