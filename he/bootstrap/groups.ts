// Which ciphertexts share a bootstrap. Two that fill all slots travel as a + ib, and a stack of such pairs reads each key
// and each diagonal once.
import type { CkksCiphertext } from '../ckks-ciphertext.js';
import type { Stack } from '../evaluator.js';
import type { Params } from '../params.js';
import type { Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';

/** A key switch shares a key between so many items, and each takes 0.2 GB meanwhile. */
const MOST_PAIRS = 4;

/** Runs of neighbours that are alike: one ciphertext or stack, two, or a few pairs of single ciphertexts. */
export function bootstrapGroups<C extends Stack>(params: Params, cs: readonly C[], slots: number): C[][] {
  const groups: C[][] = [];
  for (let first = 0; first < cs.length; first += groups.at(-1)!.length) {
    const { scale, count } = cs[first];
    const next = cs.slice(first, first + (count === 1 ? 2 * MOST_PAIRS : 2));
    const unlike = next.findIndex((c) => c.scale !== scale || c.count !== count);
    const pairs = slots < params.slots ? 0 : Math.floor((unlike < 0 ? next.length : unlike) / 2);
    groups.push(next.slice(0, Math.max(1, 2 * pairs)));
  }
  return groups;
}

/** A stack of plaintexts that are 1 at one item, and 0 at the others. */
function selector(ring: Ring, count: number, limbs: number, picked: number): Poly {
  const slotsOf = (item: number): Float64Array => Float64Array.of(Number(item === picked));
  return ring.lift({ count, limbs, special: 0, words: 2 }, (item) => ({ re: slotsOf(item), scale: 1 }));
}

/** Single ciphertexts at one scale as the items of one stack. */
export function stacked(ring: Ring, cs: readonly CkksCiphertext[], level: number): CkksCiphertext {
  const count = cs.length;
  const basis = { limbs: level + 1, special: 0 };
  const poly = ring.scope(() =>
    ring.sum(basis, { products: cs.map((c, i) => [c.poly, selector(ring, count, basis.limbs, i)]) }),
  );
  return { poly, level, scale: cs[0].scale, count };
}

export function itemOfStack(ring: Ring, stack: CkksCiphertext, item: number): CkksCiphertext {
  const basis = { limbs: stack.level + 1, special: 0 };
  const poly = ring.scope(() =>
    ring.sum(basis, { products: [[stack.poly, selector(ring, stack.count, basis.limbs, item)]], collapse: true }),
  );
  return { ...stack, poly, count: 1 };
}
