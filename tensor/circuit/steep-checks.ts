// Checks for a key holder who must not see them. They take more levels than those of checks.ts, and in return a loud one
// is about a million times a quiet one. So all of them can be summed, and the quiet ones drowned: see merged-alarm.ts.
import type { CircuitEvaluator, Stack } from '../../he/evaluator.js';
import { dropTo, multiply } from '../../he/operations.js';
import { primeAt } from '../../he/params.js';
import { type Checks, dithered, intervalCheck, reachOf, SQUARINGS_AFTER_GIANT } from './checks.js';
import { MERGED_ALARM } from './merged-alarm.js';

/** What an interval check has passed wherever a usual alarm surely rings. A quiet one is at most 1. */
export const GAP = 2 ** 20;

/** An interval check of degree n is (cosh(n · acosh(u / 2)) + 1) / 2. */
const GAP_ANGLE = Math.acosh(2 * GAP);

/** After the largest giant step of a polynomial of this depth: the fewest that ring within the reach of its fit. */
export function steepSquarings(depth: number): number {
  const needed = Math.ceil(Math.log2(GAP_ANGLE / Math.acosh(reachOf(depth))));
  return Math.max(SQUARINGS_AFTER_GIANT, needed - (depth - 1));
}

const NEAR_SQUARINGS = 4;
/** The levels that a value needs for each check. */
export const NEAR_LEVEL = NEAR_SQUARINGS + 1;
export const FAR_LEVEL = 2;

/** An interval check that rings from `reach` on, and is at most 1 up to two thirds of that. */
export function nearCheck<C extends Stack>(ev: CircuitEvaluator<C>, x: C, reach: number): C {
  const halfWidth = reach / Math.cosh(GAP_ANGLE / 2 ** NEAR_SQUARINGS);
  const at = { level: NEAR_LEVEL, scale: ev.params.scale };
  const factor = Math.ceil((2 * at.scale) / (halfWidth * x.scale));
  const u = (): C => ev.sum({ terms: [[{ ...x, scale: at.scale }, factor]] }, at);
  return ev.scope(() => intervalCheck(ev, u(), NEAR_SQUARINGS));
}

/** As a share of the value at which a far check rings. Where it first wraps, the two signs' results are 4.7 apart. */
const FAR_DITHER = 1 / 64;

/**
 * (x / limit ± dither)⁴ at level 0, where the limit is at most `reach`. A near check of a bootstrap's result misses the
 * values that its sine has turned back, and this one before the bootstrap takes those.
 */
export function farCheck<C extends Stack>(ev: CircuitEvaluator<C>, x: C, reach: number, stream: number): C {
  const { params } = ev;
  const at = { level: FAR_LEVEL, scale: (MERGED_ALARM.scale * primeAt(params, 2) ** 2 * primeAt(params, 1)) ** 0.25 };
  return ev.scope(() => {
    const factor = Math.ceil(at.scale / (reach * x.scale));
    const ratio = ev.sum({ terms: [[{ ...dropTo(x, FAR_LEVEL), scale: at.scale }, factor]] }, at);
    const moved = dithered(ev, ratio, FAR_DITHER, stream);
    const square = multiply(ev, moved, moved);
    return { ...multiply(ev, square, square), scale: MERGED_ALARM.scale };
  });
}

/** One alarm for each kind that there is. No check is negative, so a sum is 1 or more if any of its checks is loud. */
export function sumChecks<C extends Stack>(ev: CircuitEvaluator<C>, checks: readonly Checks<C>[]): C[] {
  const sumOf = (all: readonly C[], gap: number): C[] => {
    if (all.length === 0) return [];
    const sum = ev.sum({ terms: all.map((check) => [check, 1] as const) }, all[0]);
    return [{ ...sum, scale: gap * sum.scale }];
  };
  const intervals = checks.flatMap(({ interval = [] }) => interval);
  const sizes = checks.flatMap(({ size = [] }) => size);
  return [...sumOf(intervals, GAP), ...sumOf(sizes, 1)];
}
