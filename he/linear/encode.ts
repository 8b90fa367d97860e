// The diagonals of a matrix as plaintexts. A card encodes weights itself, and whatever varies under a recording.
import type { Basis, Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import { diagonalOf, imaginaryOffsetOf } from './entries.js';
import { sparseGathering, varies, weightGathering } from './gather.js';
import { wordsOf, type Schedule, type SlotMatrix } from './matrix.js';

/** A matrix as plaintexts at one scale, modulo one basis. */
export interface Encoding {
  readonly matrix: SlotMatrix;
  readonly basis: Basis;
  readonly scale: number;
}

/** One giant step's plaintext for each baby step. */
export type EncodedRow = (Poly | undefined)[];

export function diagonalBytes(ring: Ring, { matrix, basis }: Encoding): number {
  return 8 * wordsOf(ring.params.degree, matrix) * (basis.limbs + basis.special);
}

/** The diagonals are rotated back by the giant step, which the product takes after it has multiplied. */
export function encodeRow(ring: Ring, encoding: Encoding, { babies, rows }: Schedule, row: number): EncodedRow {
  const { giant, used } = rows[row];
  const offsets = babies.filter((_, i) => used[i]).map((baby) => giant + baby);
  const encoded = encodeDiagonals(ring, encoding, offsets, -giant);
  return used.map((isUsed) => (isUsed ? encoded.shift() : undefined));
}

function encodeDiagonals(ring: Ring, { matrix, basis, scale }: Encoding, offsets: number[], rotation: number): Poly[] {
  const shape = { limbs: basis.limbs, special: basis.special, words: wordsOf(ring.params.degree, matrix) };
  const listed = (offset: number): Poly => ring.lift(shape, () => ({ ...diagonalOf(matrix, offset), scale, rotation }));
  const weights = ring.tables && weightGathering(matrix);
  const parts = (real: number): { real: number; imaginary?: number } => ({
    real,
    imaginary: imaginaryOffsetOf(matrix, real),
  });
  const gathered = weights && ring.gather(shape, { ...weights, scale, rotation }, offsets.map(parts));
  if (gathered) return gathered;
  if (!ring.recording || !varies(matrix)) return offsets.map(listed);

  return offsets.map((offset) => {
    const sparse = sparseGathering(matrix, offset);
    const [picked] = (sparse && ring.gather(shape, { ...sparse, scale, rotation }, [{ real: 0 }])) ?? [];
    if (!picked) ring.recording!.spoil();
    return picked ?? listed(offset);
  });
}
