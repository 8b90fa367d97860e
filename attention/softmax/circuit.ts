// The normalize-and-square softmax of Cho, Hanrot, Kim, Park and Stehlé (CCS 2024).
// Each row is kept as base · factor. The base has a value for each score, and is on the main track. The factor has one
// for each row, and is on the auxiliary track. A round "carries" if it multiplies the factor into the base, and its
// "probe" is the number of squarings that it makes only to take the sum. One loop covers the versions of the paper:
//
//   version B               no round carries, so the base stays y0 and the factor Λ accumulates
//   version A               each round carries: the base becomes (λ·y)², and the probe is one more squaring
//   square and normalize    the carry includes the probe's squaring, so the root is an inverse
//   t-th power              a round goes two squarings further than the one before
//
// Version A is the paper's algorithm "Softmax", and version B is in its section "A variant of the main algorithm".
// The last round squares nothing and has a root of degree 1. That is the Newton step, y · (2 − Σy).
import type { Stack, CircuitEvaluator } from '../../he/evaluator.js';
import type { Observer } from '../../jobs/program.js';
import type { RowLayout } from './packing.js';
import type { Plan } from './plan.js';
import { AuxiliaryTrack } from './auxiliary-track.js';
import { MainTrack } from './main-track.js';

export interface CircuitInput<C> {
  readonly plan: Plan;
  readonly layout: RowLayout;
  /** Stacks of packed scores, which the circuit frees. */
  readonly scores: C[];
  /** The middle of their range. */
  readonly center: number;
  /** Ends within a few primes' distance of the default scale, where each squaring would double that distance. */
  readonly steadyScale?: boolean;
  /**
   * Low bootstraps take their own keys, which are faster and half the size. That is half as much room again as sharing
   * those of the high ones, which only a small job has.
   */
  readonly ownKeys?: boolean;
}

/** A prime is within 2^-21 of the default scale, and each squaring of a round doubles that distance: ten fit in this. */
const MAX_DRIFT = 2 ** -11;

/**
 * Reads a base at the default scale, off which its squarings have moved it. That changes all of a row alike, and the
 * round's normalization takes it out. A scale further off is no drift, and stays.
 */
function steadied<C extends Stack>(base: C[], scale: number): C[] {
  return base.map((y) => (Math.abs(y.scale / scale - 1) < MAX_DRIFT ? { ...y, scale } : y));
}

export function softmaxCircuit<C extends Stack>(
  ev: CircuitEvaluator<C>,
  input: CircuitInput<C>,
  observer: Observer,
): C[] {
  const { plan, layout, scores, center } = input;
  const main = new MainTrack(ev, plan, layout, observer);
  const auxiliary = new AuxiliaryTrack(ev, layout, observer, !input.ownKeys);

  let base = main.exponential(scores, center);
  let factor: C | undefined;
  for (const [index, round] of plan.rounds.entries()) {
    observer.round(index + 1);
    const step = (): [C[], C] => {
      if (round.carry === undefined)
        return [base, auxiliary.nextFactor(main.sumWithFactor(base, factor, round), round, factor)];
      const squared = main.carry(main.times(base, factor, round.level), round);
      const carried = input.steadyScale ? steadied(squared, ev.params.scale) : squared;
      return [carried, auxiliary.nextFactor(main.sumWithFactor(carried, undefined, round), round)];
    };
    [base, factor] = ev.scope(step, [base, factor]);
  }
  return ev.scope(() => main.times(base, factor, plan.outputLevel), [base, factor]);
}
