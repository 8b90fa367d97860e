// Arithmetic on plain doubles, for the simulator and for calibration.
import { lazy } from '../support/lazy.js';
import { loadAddon, type FloatKernels } from './ring/addon.js';

export const floatKernels: () => FloatKernels = lazy(() => loadAddon().floatKernels[0]);

/** At place i: values[i + shift] · factor, or · factor[i]. Both lengths are powers of two, and both repeat. */
export type FloatTerm = readonly [values: Float64Array, factor: Float64Array | number, shift?: number];

/** Returns the largest magnitude, or NaN if there is one. `out` may be an operand that is not shifted. */
export function sumTerms(out: Float64Array, terms: readonly FloatTerm[], constant = 0): number {
  const fields: (Float64Array | number)[] = [];
  for (const [values, factor, shift = 0] of terms) fields.push(values, factor, shift);
  return floatKernels().sumTerms(out, constant, fields);
}
