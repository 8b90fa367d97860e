// A matrix times a ciphertext by baby steps and giant steps, both hoisted (Bossuat, Mouchet, Troncoso-Pastoriza and
// Hubaux, Eurocrypt 2021): the baby steps share one decomposition, and sums stay modulo QP until the end.
//
//   out = Σ_giant rotate(Σ_baby diagonal'(giant + baby) · rotate(in, baby), giant)
import type { KeySwitcher } from '../key-switcher.js';
import type { Poly } from '../ring/poly.js';
import { diagonalBytes, encodeRow, type EncodedRow, type Encoding } from './encode.js';
import type { MatrixCache } from './matrix-cache.js';
import { dividesBabySteps, scheduleOf, signedPowers, type SlotMatrix } from './matrix.js';

/** What one pass may hold in plaintexts and inner sums. Each pass takes the baby steps again, unless they are divided. */
const PASS_BYTES = 2 ** 29;

/** A sum that still has to be rotated by its giant step. */
interface Partial {
  readonly poly: Poly;
  readonly giant: number;
}

/** rotate(poly, steps) + addend. It frees both. */
export function rotateOnto(switcher: KeySwitcher, poly: Poly, steps: number, addend?: Poly): Poly {
  // A key switch can only add what is modulo QP, and a sum of divided baby steps is modulo Q.
  if (addend?.special === 0) {
    return switcher.ring.scope(() => switcher.add(rotateOnto(switcher, poly, steps), addend), [poly, addend]);
  }
  const powers = signedPowers(steps);
  const step = (moved: Poly, power: number, i: number): Poly => {
    const last = i === powers.length - 1 ? addend : undefined;
    return switcher.ring.scope(() => switcher.apply(moved, [switcher.rotation(power)], last), [moved, last]);
  };
  return powers.reduce(step, poly);
}

/** The input under each baby step, modulo Q. A weight of 1 picks each step, so that they share one decomposition. */
export function dividedBabySteps(switcher: KeySwitcher, input: Poly, babies: readonly number[]): Poly[] {
  const { ring, basis } = switcher;
  const moving = babies.filter(Boolean);
  if (moving.length === 0) return [input];
  return ring.scope(() => {
    const one = ring.lift({ ...basis, words: 2 }, () => ({ re: Float64Array.of(1), scale: 1 }));
    const steps = moving.map((baby) => switcher.rotation(baby));
    const picks = moving.map((picked) => moving.map((baby) => (baby === picked ? one : undefined)));
    const rotated = ring.switchAndWeigh(input, basis, steps, picks);
    return babies.map((baby) => (baby === 0 ? input : switcher.finish(rotated[moving.indexOf(baby)], false)));
  });
}

/**
 * Σ rotate(inner sum, giant). `innerSums` gets the places of up to `passSize` giant steps at a time. Horner's rule runs
 * from both ends toward zero, so that evenly spaced giant steps need two keys in all.
 */
export function sumGiantSteps(
  switcher: KeySwitcher,
  giants: readonly number[],
  passSize: number,
  innerSums: (pass: number[]) => Poly[],
): Poly {
  const { ring } = switcher;
  const order = [...giants.keys()].sort((a, b) => Math.abs(giants[b]) - Math.abs(giants[a]));
  return ring.scope(() => {
    const sides = new Map<number, Partial>();
    for (let first = 0; first < order.length; first += passSize) {
      const pass = order.slice(first, first + passSize);
      for (const [i, sum] of ring.scope(() => innerSums(pass)).entries()) {
        const giant = giants[pass[i]];
        const held = sides.get(Math.sign(giant));
        const poly = held ? rotateOnto(switcher, held.poly, held.giant - giant, sum) : sum;
        sides.set(Math.sign(giant), { giant, poly });
      }
    }
    let total = sides.get(0)?.poly;
    for (const side of [sides.get(1), sides.get(-1)])
      if (side) total = rotateOnto(switcher, side.poly, side.giant, total);
    return total!;
  });
}

/** Modulo QP, so that the baby steps need no division, unless that would cost more. */
export function encodingOf({ ring, basis }: KeySwitcher, matrix: SlotMatrix, scale: number): Encoding {
  const moduloQ = !scheduleOf(matrix).babies.some(Boolean) || dividesBabySteps(ring.params.degree, matrix);
  return { matrix, basis: { limbs: basis.limbs, special: moduloQ ? 0 : basis.special }, scale };
}

/** The product before its rescaling. It is modulo QP after a giant step, or if the encoding has special primes. */
export function applyMatrix(switcher: KeySwitcher, cache: MatrixCache, input: Poly, encoding: Encoding): Poly {
  const { ring, basis } = switcher;
  const schedule = scheduleOf(encoding.matrix);
  const { babies, rows } = schedule;
  const cached = cache.get(encoding);

  const innerSums = (pass: number[], divided?: Poly[]): Poly[] => {
    const weights: EncodedRow[] = pass.map((row) => cached?.[row] ?? encodeRow(ring, encoding, schedule, row));
    if (divided) {
      const productsOf = (row: EncodedRow): [Poly, Poly][] => row.flatMap((w, i) => (w ? [[divided[i], w]] : []));
      return weights.map((row) => ring.sum(encoding.basis, { products: productsOf(row) }));
    }
    const steps = babies.map((baby) => switcher.rotation(baby));
    return ring.switchAndWeigh(input, basis, steps, weights);
  };
  const sumBytes = 16 * input.count * ring.params.degree * (basis.limbs + basis.special);
  const passRows = Math.ceil(PASS_BYTES / (sumBytes + (cached ? 0 : babies.length * diagonalBytes(ring, encoding))));
  const giants = rows.map(({ giant }) => giant);
  return ring.scope(() => {
    const divided = encoding.basis.special === 0 ? dividedBabySteps(switcher, input, babies) : undefined;
    return sumGiantSteps(switcher, giants, passRows, (pass) => innerSums(pass, divided));
  });
}
