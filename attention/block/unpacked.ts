// `plan.unpack` takes any numbers, and checks those that it can tell are a softmax's result.
import { holdsProbabilities, wasDecrypted } from '../../client/plain-slots.js';
import type { Target } from '../../he/evaluator.js';
import { looksUniform, noiseError } from '../../he/keys/decrypt.js';
import type { Params } from '../../he/params.js';
import { LEAST_DEFAULT_BITS } from '../planner/planner.js';
import { checkRowSums } from '../service/results.js';
import { packSlots, type RowLayout } from '../softmax/packing.js';

const REMEDY = "Check that every slot of the scores lies in the plan's range, unused ones too.";

/**
 * For slots that another library decrypted. Noise at level 0 is about as large as 100, and so can a caller's own values
 * be. Only the slots that hold no place tell the two apart, since packing gives them all one value.
 */
function isForeignNoise(
  params: Params,
  layout: RowLayout,
  result: Target,
  slots: Float64Array,
  index: number,
): boolean {
  if (slots.every(Number.isFinite) && !looksUniform(params, result, slots)) return false;
  const used = packSlots(params.slots, layout, index, () => 1);
  const unused = slots.filter((_, slot) => used[slot] === 0);
  const varies = unused.some((value) => !(Math.abs(value - unused[0]) < 1));
  return varies || (unused.length < 2 && result.level > 0 && slots.every(Number.isFinite));
}

export interface Expected {
  readonly layout: RowLayout;
  /** Where the plan's circuit ends. */
  readonly result: Target;
  /** The accuracy that was asked for. */
  readonly bits?: number;
}

/** `rows` are the places of `list`. */
export function checkUnpacked(
  params: Params,
  { layout, result, bits = LEAST_DEFAULT_BITS }: Expected,
  list: readonly ArrayLike<number>[],
  rows: Float64Array,
): void {
  // A refresh may have cost a plan its finest bits, but never these.
  const error = 2 ** -Math.min(bits, LEAST_DEFAULT_BITS);
  if (list.every(holdsProbabilities)) return checkRowSums(layout, rows, { error, remedy: REMEDY });
  list.forEach((slots, index) => {
    if (!wasDecrypted(slots) && isForeignNoise(params, layout, result, Float64Array.from(slots), index))
      throw noiseError();
  });
}
