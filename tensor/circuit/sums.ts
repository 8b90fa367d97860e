// Sums that both kinds of attention by diagonals take.
import type { CircuitEvaluator, Stack, Target } from '../../he/evaluator.js';
import { add } from '../../he/operations.js';

/** The most by which a mask raises a scale, since it is encoded in 64 bits. */
const MAX_MASK_GAIN = 2 ** 8;

/** The power of two by which a factor is raised beforehand, where a mask alone would have to raise it by `gain`. */
export const liftFor = (gain: number): number => 2 ** Math.max(0, Math.ceil(Math.log2(gain / MAX_MASK_GAIN)));

/** Products on top of a pending sum, if there is one yet. */
export function accumulated<C extends Stack>(
  ev: CircuitEvaluator<C>,
  sum: C | undefined,
  products: readonly (readonly [C, C])[],
  pending: Target,
): C {
  return ev.sum({ products, terms: sum ? [[sum, 1]] : [] }, pending);
}

/** Σ rotate(terms[i], i · steps), by Horner's rule. It frees the terms that the scope owns. */
export function sumOfTurned<C extends Stack>(ev: CircuitEvaluator<C>, terms: readonly C[], steps: number): C {
  return terms.reduceRight((later, term) => ev.scope(() => add(ev, term, ev.rotate(later, steps)), [later, term]));
}
