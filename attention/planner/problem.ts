import type { Params } from '../../he/params.js';

/** What the choice of a circuit depends on. All of it is public. Folding is left out, so that keys can precede a mask. */
export interface Problem {
  readonly params: Params;
  readonly lanes: number;
  readonly ciphertexts: number;
  /** At least the number of places that any row sees, and exactly that without a mask. */
  readonly dim: number;
  readonly masked: boolean;
  /** For scores that come from a bootstrap. Others may stand one level below the top. */
  readonly highestInput?: number;
  /** At most the number of places that any row sees, unless it sees none. */
  readonly shortest: number;
  readonly width: number;
  readonly levelsLeft: number;
  /** Present where each row's largest score is known to be near the top of the range: see peaked.ts. */
  readonly peak?: { readonly depth: number; readonly tolerance: number; readonly period: number };
}

/** How far below the top of the range a row's largest score may be. */
export const depthOf = ({ peak, width }: Problem): number => peak?.depth ?? width;

/** What a root's cost and noise depend on. */
export type Rows = Pick<Problem, 'params' | 'lanes' | 'ciphertexts' | 'dim'>;

/** What the search for rounds depends on. Most layers of a model have the same. */
export interface Frame extends Rows, Pick<Problem, 'highestInput' | 'levelsLeft'> {
  readonly maxSquarings: number;
  /** Of the problem's `peak`. */
  readonly period?: number;
}

export function frameOf(problem: Problem): Frame {
  const { params, lanes, ciphertexts, dim, highestInput, levelsLeft, peak } = problem;
  const maxSquarings = Math.ceil(Math.log2(depthOf(problem)));
  return { params, lanes, ciphertexts, dim, highestInput, levelsLeft, maxSquarings, period: peak?.period };
}

/** The choices of one round, with the levels that follow from the rounds after it. `Round` in plan.ts explains most. */
export interface RoundChoice {
  /** Squarings that remain between this round's sum and the result. */
  readonly remaining: number;
  readonly carry?: number;
  readonly probe: number;
  /** Of the root's polynomial. Zero is a root of degree 1, which costs no level. */
  readonly depth: number;
  readonly newtonSteps: number;
  readonly refreshSum: boolean;
  readonly level: number;
  readonly sumLevel: number;
  readonly rootLevel: number;
  /** The levels that bootstraps of the factor, of the base and of their product rise to, where there are such. */
  readonly refreshFactor?: number;
  readonly refreshBase?: number;
  readonly refreshProduct?: number;
}

/** A circuit before its polynomials are fitted. */
export interface PlanOutline {
  readonly cost: number;
  readonly exponentialDegree: number;
  /** The exponential takes the form of nested-exponential.ts. */
  readonly nested?: boolean;
  readonly inputLevel: number;
  readonly rounds: readonly RoundChoice[];
}

/** k, the squarings between the exponential and the result. */
export function squaringsOf({ rounds: [first] }: Pick<PlanOutline, 'rounds'>): number {
  return first.remaining + first.probe;
}
