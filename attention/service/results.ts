// What the client checks of a result, before it decrypts and after.
import type { Target } from '../../he/evaluator.js';
import { badResult } from '../../he/keys/decrypt.js';
import type { Params } from '../../he/params.js';
import { rowLengths, type RowLayout } from '../softmax/packing.js';

/** Each squaring doubles a scale's distance from the default, which in version B can add up to some bits. */
const MAX_SCALE_DRIFT_BITS = 6;

/** For targets that the worker may have written, as those in a file. One that no circuit ends at gets the default scale. */
export function plausibleTargets(params: Params, claimed: readonly Target[]): Target[] {
  const isNear = (scale: number): boolean => Math.abs(Math.log2(scale / params.scale)) <= MAX_SCALE_DRIFT_BITS;
  return claimed.map(({ level, scale }) => ({ level, scale: isNear(scale) ? scale : params.scale }));
}

/**
 * Catches a faulty device or a score outside the range. It is no defence against a cheating worker. `error` bounds that
 * of each value, where it is known.
 */
export function checkRowSums(
  layout: RowLayout,
  rows: Float64Array,
  { error = 1, remedy }: { readonly error?: number; readonly remedy?: string } = {},
): void {
  const lengths = rowLengths(layout);
  for (let row = 0; row < layout.rows; row++) {
    let sum = 0;
    for (let i = row * layout.dim; i < (row + 1) * layout.dim; i++) sum += rows[i] > -0.5 ? rows[i] : NaN;
    if (lengths[row] === 0 || Math.abs(sum - 1) < Math.min(0.5, 2 * lengths[row] * error)) continue;
    throw badResult('The decrypted rows are not probabilities, so the evaluation went wrong.', remedy);
  }
}
