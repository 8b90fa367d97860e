// Two ways to a round's factor that save time and leave more noise, and when that noise is harmless.
//
// An unaveraged factor has noise that differs from slot to slot, and is complex. The next round's root is made for real
// sums, and its error grows off the real line: by the cosh of about degree² times the sum's relative imaginary part.
import type { RoundChoice } from './problem.js';
import { degreeAt } from './roots.js';

/** The most of that argument. It makes the next root's error 0.2% larger, which the fit counts in. */
const MAX_BEND = 2 ** -4;
/** A product of factors may add this share of the polynomial's own error. */
const FACTORED_SHARE = 2 ** -8;

/** Whether the mean of a factor's replicas could wait for the next round. */
export function mayWait(bootstraps: boolean, next?: Pick<RoundChoice, 'carry'>): boolean {
  return !bootstraps && next !== undefined && next.carry === undefined;
}

/** The argument of that cosh, for a round that gets a factor with this relative noise. */
export function bendOf({ depth, probe }: RoundChoice, noise: number): number {
  return (degreeAt(depth) + 1) ** 2 * 2 ** probe * noise;
}

/** Relative errors of a round's root, in any one slot. */
export interface RootErrors {
  readonly polynomial: number;
  /** Its noise by baby steps and giant steps, and what a product of factors would add. */
  readonly plain: number;
  readonly factors: number;
  /** Of the sum that it is taken of, beside the top of the interval. */
  readonly sum: number;
  /** The ends of that interval, the larger over the smaller. */
  readonly ratio: number;
  /** What the round before left on its factor. */
  readonly inherited: number;
}

export interface Shortcuts {
  readonly unaveraged: boolean;
  readonly factored: boolean;
  /** The noise that the next round inherits. */
  readonly left: number;
}

export function chooseShortcuts(
  round: RoundChoice,
  next: RoundChoice | undefined,
  { polynomial, plain, factors, sum, ratio, inherited }: RootErrors,
): Shortcuts {
  const { probe, depth, newtonSteps, refreshSum } = round;
  const refreshFactor = round.refreshFactor !== undefined;
  // The root cancels what it inherits, but for the slope of its own error, which Markov's inequality bounds.
  const passed = (2 * bendOf(round, inherited + sum) * polynomial) / (1 - polynomial);
  const noise = plain + sum * ratio + passed;
  const harmless = (left: number): boolean => bendOf(next!, left) < MAX_BEND;
  const unaveraged = depth > 0 && mayWait(refreshSum || refreshFactor, next) && harmless(noise);
  // An average that follows at once wants a small scale, at which a product of factors would be too noisy.
  const bearable = unaveraged ? harmless(noise + factors) : refreshFactor || newtonSteps > 0;
  const isInverse = probe === 0 && !refreshSum && depth > 2;
  const factored = isInverse && bearable && factors < FACTORED_SHARE * polynomial;
  return { unaveraged, factored, left: unaveraged ? noise + (factored ? factors : 0) : 0 };
}
