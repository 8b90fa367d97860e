// Cost models at N = 2^16. The search compares outlines by rough formulas, of which only the proportions matter. A
// finished plan is priced from the tally of a dry run (he/ring/work.ts).
import { bootstrapDepth, toCoefficientRuns, toSlotRuns } from '../../he/bootstrap/layout.js';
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

export function bootstrapCost(params: Params, level: number, slots: number): number {
  const top = level + bootstrapDepth(slots);
  const transform = (runs: { from: number; to: number }[]): number =>
    runs.reduce((total, { from, to }) => total + Math.sqrt(2 ** (to - from)), 0);
  const topCost = (2.5 + transform(toSlotRuns(slots))) * switchCost(top) + slotSumCost(params, top, slots);
  // The keys of the highest tier are large, and no other level shares them.
  const keyCost = rotationTier(params, top).limbs > params.maxLevel ? 600 : 0;
  return keyCost + 11 * switchCost(level + 4.5) + topCost + transform(toCoefficientRuns(slots)) * switchCost(3);
}
