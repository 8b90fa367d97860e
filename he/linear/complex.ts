// Slots are complex, and a circuit's values are real. So two real diagonals d and e, s apart, can share one plaintext:
//
//   d · x + e · rotate(x, s) = Re((d + i · e) · (x − i · rotate(x, s)))
//
// That halves the plaintexts and the giant steps, for one rotation before the product and a conjugate after it.
import type { KeySwitcher } from '../key-switcher.js';
import type { Basis, Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import { wordsOf, type RealMatrix, type SlotMatrix } from './matrix.js';
import { rotateOnto } from './product.js';

export interface ComplexMatrix extends SlotMatrix {
  /** From a real diagonal to the one that is its imaginary part. */
  readonly shift: number;
}

/** The two further key switches take about as long as this many long diagonals. */
const LEAST_SAVED = 16;

/** Undefined unless the matrix allows it, and has enough long diagonals that are evenly spaced. */
export function complexMatrix(degree: number, matrix: RealMatrix): ComplexMatrix | undefined {
  const { name, period, offsets, maxBabySteps } = matrix;
  if (!matrix.complex || wordsOf(degree, matrix) < degree || offsets.length < 2 * LEAST_SAVED) return undefined;
  const stride = offsets[1] - offsets[0];
  if (offsets.some((offset, i) => offset !== offsets[0] + i * stride)) return undefined;
  // A round shift is a sum of few powers of two, and so takes few keys.
  const half = LEAST_SAVED * Math.ceil(offsets.length / 2 / LEAST_SAVED);
  const shift = half * stride;
  return {
    name: name && `complex ${name}`,
    period,
    offsets: offsets.slice(0, half),
    maxBabySteps,
    shift,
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
export function complexInput(switcher: KeySwitcher, input: Poly, { shift }: ComplexMatrix): Poly {
  const { ring } = switcher;
  const basis = { limbs: switcher.basis.limbs, special: 0 };
  return ring.scope(() => {
    const copy = ring.sum(basis, { terms: [[input, 1n]] });
    const minusI = imaginaryUnit(ring, basis, -1);
    const rotated = switcher.finish(rotateOnto(switcher, copy, shift), false);
    return ring.sum(basis, { products: [[rotated, minusI]], terms: [[input, 1n]] });
  });
}
