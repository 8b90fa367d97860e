// A matrix times a ciphertext by baby steps and giant steps, both hoisted.
import { slotsToCoefficients } from '../encoding.js';
import type { KeySwitcher } from '../key-switcher.js';
import type { Basis, Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import type { DiagonalMatrix } from './dft-matrices.js';

export interface EncodedMatrix {
  readonly stride: number;
  /** The row that needs no giant step. */
  readonly center: number;
  /** For each giant step, the diagonal of each baby step, rotated back by that giant step. */
  readonly rows: (Poly | undefined)[][];
}

function rotated(values: Float64Array, steps: number): Float64Array {
  const mask = values.length - 1;
  return values.map((_, i) => values[(i + steps) & mask]);
}

export function encodeMatrix(ring: Ring, matrix: DiagonalMatrix, basis: Basis, scale: number): EncodedMatrix {
  const { stride, period, first, last } = matrix;
  const diagonals = last - first + 1;
  // A baby step is only a product with a key, some four times cheaper than a giant step.
  const babies = Math.min(diagonals, 2 ** Math.ceil(Math.log2(2 * diagonals) / 2));
  const center = Math.ceil(-first / babies);
  const words = 16 * period <= ring.params.degree ? 2 * period : ring.params.degree;
  const encode = (giant: number, k: number): Poly =>
    ring.lift({ ...basis, words }, () => {
      const { re, im } = matrix.diagonal(k);
      return slotsToCoefficients({ re: rotated(re, -giant * stride), im: rotated(im, -giant * stride) }, scale);
    });
  const rows = Array.from({ length: center + Math.floor(last / babies) + 1 }, (_, row) => {
    const giant = (row - center) * babies;
    const offsets = Array.from({ length: babies }, (_, baby) => giant + baby);
    return offsets.map((k) => (k >= first && k <= last ? encode(giant, k) : undefined));
  });
  return { stride, center, rows };
}

/** The product, modulo QP. Giant steps go by Horner's rule from both ends, so they need two keys in all. */
export function applyMatrix(switcher: KeySwitcher, input: Poly, { stride, center, rows }: EncodedMatrix): Poly {
  const { ring } = switcher;
  return ring.scope(() => {
    const babies = rows[0].map((_, baby) => switcher.rotation(baby * stride));
    const sums = ring.switchAndWeigh(input, switcher.basis, babies, rows);
    const fold = (from: number, direction: number): void => {
      const giant = switcher.rotation(direction * babies.length * stride);
      const [moved, addend] = [sums[from], sums[from - direction]];
      sums[from - direction] = ring.scope(() => switcher.apply(moved, [giant], addend), [moved, addend]);
    };
    for (let row = rows.length - 1; row > center; row--) fold(row, 1);
    for (let row = 0; row < center; row++) fold(row, -1);
    return sums[center];
  });
}
