// A matrix times slots in the clear, for the simulator.
import { checkMatrix, diagonalOf, type RealMatrix } from './matrix.js';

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

/** out += gain · matrix · slots. One replica stands for all, which makes a large model many times faster. */
export function addProduct(out: Float64Array, matrix: RealMatrix, slots: Float64Array, gain: number): void {
  checkMatrix(matrix);
  const period = matrix.offsets.length > 1 ? periodOf(slots, matrix.period) : slots.length;
  const twice = new Float64Array(2 * period);
  for (const start of [0, period]) twice.set(slots.subarray(0, period), start);
  const sums = new Float64Array(period);
  const none = new Float64Array(matrix.period);
  // Four diagonals at a time load and store each sum once for all of them.
  for (let first = 0; first < matrix.offsets.length; first += 4) {
    const offsets = matrix.offsets.slice(first, first + 4);
    const [a, b, c, d] = [0, 1, 2, 3].map((i) => (i < offsets.length ? diagonalOf(matrix, offsets[i]).re : none));
    const [p, q, r, s] = [0, 1, 2, 3].map((i) => (offsets[i] ?? 0) & (period - 1));
    for (let start = 0; start < period; start += a.length) {
      for (let i = 0, at = start; i < a.length; i++, at++) {
        sums[at] += a[i] * twice[at + p] + b[i] * twice[at + q] + c[i] * twice[at + r] + d[i] * twice[at + s];
      }
    }
  }
  for (let i = 0; i < out.length; i++) out[i] += gain * sums[i & (period - 1)];
}
