// Cost models at N = 2^16. The search compares outlines by rough formulas, of which only the proportions matter. A
// finished plan is priced from the tally of a dry run (he/ring/work.ts).
//
// The constants here are empirical. A wrong one makes the search prefer a slower circuit, and never a less accurate one.
// To judge a change, compare the time that `ciphermax plan` prints for a few shapes, which comes from that tally.
import { radixOf } from '../../he/bootstrap/dft-matrices.js';
import { fftOf, SPARSE_ROTATIONS } from '../../he/bootstrap/layout.js';
import { rotationTier } from '../../he/keys/key-id.js';
import type { Params } from '../../he/params.js';
import { NESTED_DEPTH } from '../../he/polynomial/nested.js';

/** A key switch covers level + 1 limbs and a little more. Each costs more at a high level, where it is converted to more. */
const SWITCH = { extraLimbs: 1.3, limbCost: 1.35, levelsPerUnit: 60 };
/** Baby steps and giant steps take about 2√degree key switches, at a mean level this share of the way up the depth. */
const POLYNOMIAL = { switchesPerTerm: 0.03, switchesSaved: 0.5, meanHeight: 0.55 };
/** The rotations of a sum over slots are hoisted, so each doubling costs only this share of a key switch. */
const SWITCHES_PER_DOUBLING = 0.6;
/** The sine's products lie around this height over the result. */
const SINE = { height: 4.5, switches: 9 };
/**
 * Fitted to the tallies of dry runs: the transforms are as much as 9 switches at the top for up to 2^6 slots, and a little
 * more for each doubling of the slots and each giant step of the top run. What happens at the bottom of the chain
 * costs the same at any height.
 */
const TRANSFORMS = { switches: 9, freeSlotBits: 6, switchesPerBit: 0.85, fixed: 86, perDiagonal: 0.13 };
/** No time, but a penalty: the keys of the highest tier are large, and no other level shares them. */
const HIGHEST_TIER_PENALTY = 600;

/** A product or a rotation whose operands stand at `level`. */
export function switchCost(level: number): number {
  return (level + SWITCH.extraLimbs) * (SWITCH.limbCost + level / SWITCH.levelsPerUnit);
}

export function squaringsCost(level: number, count: number): number {
  return count * switchCost(level - (count - 1) / 2);
}

export function polynomialCost(level: number, degree: number): number {
  const depth = Math.log2(degree + 1);
  const switches = 2 * Math.sqrt(degree) + POLYNOMIAL.switchesPerTerm * degree - POLYNOMIAL.switchesSaved;
  return switches * switchCost(level + depth * POLYNOMIAL.meanHeight);
}

/** Four products, and a rescaling without a key, which is a third of one. */
export function nestedCost(level: number): number {
  return squaringsCost(level + NESTED_DEPTH, NESTED_DEPTH) + switchCost(level + 2) / 3;
}

export function slotSumCost(params: Params, level: number, period: number): number {
  return SWITCHES_PER_DOUBLING * Math.log2(params.slots / period) * switchCost(level);
}

/** Of `count` ciphertexts. Two that fill all slots share their transforms. */
export function bootstrapCost(params: Params, level: number, slots: number, count = 1): number {
  const { top, toSlots, toCoefficients } = fftOf(params, slots, level);
  const giantSteps = Math.ceil(radixOf(toSlots[0]) / SPARSE_ROTATIONS.most) - 1;
  const doublings = Math.max(0, Math.log2(slots) - TRANSFORMS.freeSlotBits);
  const switches = TRANSFORMS.switches + TRANSFORMS.switchesPerBit * (doublings + giantSteps);
  const bottom = TRANSFORMS.fixed + TRANSFORMS.perDiagonal * radixOf(toCoefficients[0][0]);
  // Only the highest tier has three digits.
  const keyCost = rotationTier(params, top).digits > 2 ? HIGHEST_TIER_PENALTY : 0;
  const each = keyCost + SINE.switches * switchCost(level + SINE.height);
  const groups = slots === params.slots ? Math.ceil(count / 2) : count;
  return count * each + groups * (bottom + switches * switchCost(top));
}
