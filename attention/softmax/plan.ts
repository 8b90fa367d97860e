// A softmax circuit for one shape, with every level, interval and polynomial settled. It travels inside each job, so
// a stored job does not depend on the planner that made it.
import { z } from 'zod';
import { fitsNested } from '../../he/polynomial/nested.js';

export const MAX_DIM = 262_144;
export const MAX_WIDTH = 4096;

const level = z.int().min(0).max(63);
const squarings = z.int().min(0).max(16);
const polynomial = z.array(z.number()).min(2).max(2048);

const nested = z.object({
  gain: z.number().positive(),
  rows: z.array(z.array(z.number()).readonly()).readonly().refine(fitsNested),
  /** It is so many times `exponential`, which lifts it out of its own noise. The mask divides by that. */
  excess: z.number().min(1),
});

const round = z.object({
  /** Of factor · base, with which the round starts. */
  level,
  /** Squarings after which that product becomes the new base. Without it the base stays, and the factor accumulates. */
  carry: squarings.optional(),
  /** Bootstraps factor · base once, before those squarings. Only for rough results. */
  refreshProduct: z.object({ level, amplitude: z.number().positive() }).optional(),
  /** Bootstraps the new base twice over. Its values are at most `bound`. */
  refreshBase: z.object({ level, bound: z.number().positive() }).optional(),
  /** Further squarings, made for the sum alone. The root's exponent is −1 / 2^probe. */
  probe: squarings,
  /** Takes the sum as factor^t · Σ base^t, which spares the main track a product. Only without a carry. */
  factorOut: z.boolean().optional(),
  sumLevel: level,
  /** Holds every row's sum, noise included. */
  interval: z.tuple([z.number().positive(), z.number().positive()]),
  /** Bootstraps the sum, and averages its replicas at once if the interval reaches down into the noise. */
  refreshSum: z.object({ average: z.boolean() }).optional(),
  /** Of the interval mapped to [−2, 2], or of that variable's sine after a bootstrap. */
  root: polynomial,
  rootLevel: level,
  /** Newton iterations on the root, toward (target / sum)^(1 / 2^probe). Each takes two levels. */
  newton: z.object({ steps: z.int().min(1).max(4), target: z.number().positive() }).optional(),
  refreshFactor: z.object({ level, amplitude: z.number().positive() }).optional(),
  /** Leaves the factor's replicas as they are. The next round multiplies its root into them, and their mean can wait. */
  unaveraged: z.boolean().optional(),
  /** Takes the root, an inverse, as a product of factors: see he/polynomial/inverse.ts. */
  factored: z.boolean().optional(),
});

export const planSchema = z.object({
  /** Of the range of the scores. */
  width: z.number().min(1).max(MAX_WIDTH),
  /** At least the number of places that any row sees. */
  dim: z.int().min(1).max(MAX_DIM),
  inputLevel: level,
  /** A multiple of exp(x / 2^k), of the range mapped to [−2, 2]. */
  exponential: polynomial,
  /** The same function in fewer products, for a polynomial of degree 15. */
  nested: nested.optional(),
  rounds: z.array(round).min(1).max(24),
  outputLevel: level,
});

export type Round = z.infer<typeof round>;
export type Plan = z.infer<typeof planSchema>;

/** A sum is bootstrapped as 4·sin(v / 4), with v up to this: a sine of 30 degrees, which fills [−2, 2]. */
export const SUM_AMPLITUDE = 4;
export const SUM_REACH = (SUM_AMPLITUDE * Math.PI) / 6;

/** What takes scores around zero to the exponential's variable. */
export function inputGain({ width, nested }: Pick<Plan, 'width' | 'nested'>): number {
  return (4 * (nested?.gain ?? 1)) / width;
}

/** The scale at which scores are the exponential's variable as they are, so that no level is spent to map them. */
export function inputScale(defaultScale: number, plan: Pick<Plan, 'width' | 'nested'>): number {
  return defaultScale * inputGain(plan);
}

export function bootstrapCount({ rounds }: Plan, ciphertexts: number): number {
  const count = (step: Round): number =>
    (step.refreshSum ? 1 : 0) + (step.refreshFactor ? 1 : 0) + (step.refreshBase ? 2 * ciphertexts : 0);
  return rounds.reduce((total, step) => total + count(step), 0);
}
