// Puts an exponential in front of the rounds that search.ts found. An outline is complete if the `reach` of its first
// root, the widest spread that it can normalize, covers all that the exponential can give.
import { polynomialDepth } from '../../he/polynomial/chebyshev.js';
import type { LinkedRound } from './beam.js';
import { nestedCost, polynomialCost, switchCost } from './cost.js';
import { exponentialChoices } from './exponential.js';
import { depthOf, type PlanOutline, type Problem, type RoundChoice } from './problem.js';
import { sumCost } from './root-choices.js';
import type { Opening } from './search.js';

/** What an input costs beside its polynomial, in key switches. */
const INPUT_SWITCHES = 0.7;

function roundsOf(step: LinkedRound | undefined): RoundChoice[] {
  if (!step) return [];
  const { after, root, remaining, level, carry, refreshBase, refreshProduct } = step;
  const { probe, depth, newtonSteps, refreshSum, sumLevel, rootLevel } = root;
  const refreshFactor = root.refreshFactor ? after.factorLevel : undefined;
  const polynomial = { depth, newtonSteps, rootLevel, refreshFactor };
  return [
    { remaining, level, carry, refreshBase, refreshProduct, probe, sumLevel, refreshSum, ...polynomial },
    ...roundsOf(after.step),
  ];
}

/** Outlines whose polynomials should leave an error of about `tolerance`. Noise is not yet counted. */
export function outlinesOf(problem: Problem, openings: readonly Opening[], tolerance: number): PlanOutline[] {
  const { params, ciphertexts, masked, peak } = problem;
  const outlines: PlanOutline[] = [];
  for (const { after, root, reach, remaining } of openings) {
    if (reach < depthOf(problem) / 2 ** remaining + (peak ? Math.log(problem.dim) : 0)) continue;
    // The first sum is the one whose interval cannot be arranged, so mapping it takes a level.
    const { probe } = root;
    const sumLevel = root.sumLevel + (root.refreshSum ? 0 : 1);
    const level = Math.max(after.baseLevel, sumLevel + probe);
    const extra = sumCost(problem, sumLevel, probe) - sumCost(problem, root.sumLevel, probe);
    const baseLevel = level + Number(masked);
    for (const { exponentialDegree, nested } of exponentialChoices(problem, { probe, remaining }, tolerance)) {
      const inputLevel = baseLevel + polynomialDepth(exponentialDegree);
      // One level stays free, for scores that come at another scale.
      if (inputLevel > (problem.highestInput ?? params.maxLevel - 1)) continue;
      const products = nested ? nestedCost(baseLevel) : polynomialCost(baseLevel, exponentialDegree);
      let rounds: RoundChoice[] | undefined;
      outlines.push({
        cost: after.cost + root.cost + extra + ciphertexts * (products + INPUT_SWITCHES * switchCost(inputLevel)),
        exponentialDegree,
        nested,
        inputLevel,
        // Most outlines are never looked at.
        get rounds(): RoundChoice[] {
          return (rounds ??= roundsOf({ after, root: { ...root, sumLevel }, remaining, level }));
        },
      });
    }
  }
  return outlines;
}
