// Cost models at N = 2^16. The search compares outlines by rough formulas, of which only the proportions matter. A
// finished plan is priced from the tally of a dry run (he/ring/work.ts).
import { bootstrapDepth, FASTEST } from '../../he/bootstrap/layout.js';
import { rotationTier } from '../../he/keys/key-id.js';
import type { Params } from '../../he/params.js';

/** A product or a rotation whose operands stand at `level`. */
export function switchCost(level: number): number {
  return (level + 1.3) * (1.35 + level / 60);
}

export function squaringsCost(level: number, count: number): number {
  return count * switchCost(level - (count - 1) / 2);
}

export function polynomialCost(level: number, degree: number): number {
  const depth = Math.log2(degree + 1);
  return (2 * Math.sqrt(degree) + 0.03 * degree - 0.5) * switchCost(level + depth * 0.55);
}

export function slotSumCost(params: Params, level: number, period: number): number {
  return 0.6 * Math.log2(params.slots / period) * switchCost(level);
}

/**
 * Of the fastest method. The sine is 11 products. By the tallies of dry runs, the transforms are as much as 9 switches
 * at the top for up to 64 slots, and one more for each doubling of the slots.
 */
export function bootstrapCost(params: Params, level: number, slots: number): number {
  const top = level + bootstrapDepth(slots, FASTEST);
  const switches = 9 + Math.max(0, Math.log2(slots) - 6);
  // The keys of the highest tier are large, and no other level shares them.
  const keyCost = rotationTier(params, top).digits > 2 ? 600 : 0;
  return keyCost + 11 * switchCost(level + 4.5) + switches * switchCost(top);
}
