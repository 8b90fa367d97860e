// Slots are complex, and a circuit's values are real. So two real diagonals d and e, s apart, can share one plaintext:
//
//   d · x + e · rotate(x, s) = Re((d + i · e) · (x − i · rotate(x, s)))
//
// That halves the plaintexts, for one rotation before the product and a conjugate after it.
import type { KeySwitcher } from '../key-switcher.js';
import type { Basis, Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import type { RealMatrix, SlotMatrix } from './matrix.js';

/** Of the diagonal that is the real part of this one's plaintext. The shift is a power of two that divides the offset. */
export const realOffsetOf = (offset: number, shift: number): number => offset & ~shift;

export function canPair({ complex, offsets }: RealMatrix, shift: number): boolean {
  const present = new Set(offsets);
  return complex === true && offsets.every((offset) => present.has(realOffsetOf(offset, shift)));
}

export function complexMatrix(matrix: RealMatrix, shift: number): SlotMatrix {
  const { name, period, offsets } = matrix;
  return {
    name: name && `complex ${shift} ${name}`,
    period,
    offsets: offsets.filter((offset) => offset === realOffsetOf(offset, shift)),
    entries: { rule: 'paired', of: matrix, shift },
  };
}

/** A whole multiple of i in every slot. That is one of X^(N/2), so a product with it is exact and takes no level. */
export function imaginaryUnit(ring: Ring, basis: Basis, times: number): Poly {
  return ring.lift({ ...basis, words: 2 }, () => ({ re: Float64Array.of(0), im: Float64Array.of(times), scale: 1 }));
}

/** 2 · Im z = i · (2 · Re z − 2 · z), given z and 2 · Re z. */
export function imaginaryPart(ring: Ring, basis: Basis, z: Poly, real: Poly): Poly {
  const products = [[real, imaginaryUnit(ring, basis, 1)] as const, [z, imaginaryUnit(ring, basis, -2)] as const];
  return ring.sum(basis, { products });
}

/** x − i · rotate(x, shift), modulo Q. */
export function complexInput(switcher: KeySwitcher, input: Poly, shift: number): Poly {
  const { ring } = switcher;
  const basis = { limbs: switcher.basis.limbs, special: 0 };
  return ring.scope(() => {
    const minusI = imaginaryUnit(ring, basis, -1);
    const rotated = switcher.finish(switcher.apply(input, [switcher.rotation(shift)]), false);
    return ring.sum(basis, { products: [[rotated, minusI]], terms: [[input, 1n]] });
  });
}
