// Checks for a key holder who must not see them. They take more squarings than those of checks.ts, and in return a loud
// one is about a million times a quiet one. So all of them can be summed, and the quiet ones drowned: see merged-alarm.ts.
//
// The last squarings need little precision, and run at low scales, so four of them and a mask take three levels:
//
//   level    4          3      3      2      1      1
//   scale    2^48  →  2^21 → 2^42 → 2^36 → 2^24 → 2^48
//                mask     └──── four squarings ────┘
//
// A single token's values repeat all over the slots. The masks give each a part of one ciphertext, so eight share these.
import type { CircuitEvaluator, Stack, Target } from '../../he/evaluator.js';
import type { RealMatrix } from '../../he/linear/matrix.js';
import { dropTo, multiply, product } from '../../he/operations.js';
import { primeAt } from '../../he/params.js';
import { type Checks, dithered, reachOf } from './checks.js';
import { MERGED_ALARM } from './merged-alarm.js';

/** What an interval check has passed wherever a usual alarm surely rings. A quiet one is about 1 at most. */
export const GAP = 2 ** 20;

const LAST_SQUARINGS = 4;
/** Where a value within ±2 waits for those. */
export const WAITING_LEVEL = 4;
const MASKED: Target = { level: 3, scale: 2 ** 21 };
/** So many checks share a ciphertext. */
const PARTS = 8;

/** Twelve deviations of the rounding after the mask. */
const NOISE = 1 / 16;
/** An interval check of degree n is (cosh(n · acosh(u / 2)) + 1) / 2. This is the u at which that of degree n is loud. */
const loudAt = (squarings: number): number => 2 * Math.cosh(Math.acosh(2 * GAP) / 2 ** squarings) + NOISE;

/** After the largest giant step of a polynomial of this depth: the fewest that ring within the reach of its fit. */
export function steepSquarings(depth: number): number {
  const angle = 2 ** LAST_SQUARINGS * Math.acosh(loudAt(LAST_SQUARINGS) / 2);
  const needed = Math.ceil(Math.log2(angle / Math.acosh(reachOf(depth))));
  return Math.max(LAST_SQUARINGS, needed - (depth - 1));
}

/** The level that a value needs for a check of so many squarings. */
export const steepLevel = (squarings: number): number => WAITING_LEVEL + squarings - LAST_SQUARINGS;

/** 2x / halfWidth, or a little more. */
function variableOf<C extends Stack>(ev: CircuitEvaluator<C>, x: C, halfWidth: number, at: Target): C {
  const factor = Math.ceil((2 * at.scale) / (halfWidth * x.scale));
  return ev.sum({ terms: [[{ ...x, scale: at.scale }, factor]] }, at);
}

/** It spends no level, and so squares the scale too. A sum of no rotations only relinearizes. */
function squaredInPlace<C extends Stack>(ev: CircuitEvaluator<C>, c: C, constant = 0): C {
  return ev.sumRotations(product(ev, c, c, c.level - 1, constant), [], false);
}

/** (C_8(u) + 2) / 4, from a scale of 2^42 at level 3 to level 1. */
function lastThreeSquarings<C extends Stack>(ev: CircuitEvaluator<C>, u: C): C {
  const second = multiply(ev, u, u, 2, -2);
  const fourth = multiply(ev, second, second, 1, -2);
  // The primes have moved the scale by 2^-18 at most.
  return { ...squaredInPlace(ev, fourth), scale: 4 * ev.params.scale };
}

function maskOfPart(slots: number, part: number): RealMatrix {
  const size = slots / PARTS;
  const diagonals = [new Float64Array(slots).fill(1, part * size, (part + 1) * size)];
  return { name: `check-${part}-of-${PARTS}`, period: slots, offsets: [0], entries: { rule: 'listed', diagonals } };
}

const WHOLE: RealMatrix = {
  name: 'whole-check',
  period: 1,
  offsets: [0],
  entries: { rule: 'listed', diagonals: [Float64Array.of(1)] },
};

function lastSquarings<C extends Stack>(ev: CircuitEvaluator<C>, parts: readonly (readonly [RealMatrix, C])[]): C {
  return ev.scope(() => {
    const u = ev.multiplyMatrices(parts, MASKED);
    return lastThreeSquarings(ev, squaredInPlace(ev, u, -2));
  });
}

/** An interval check of a value u that should be within ±2, and whose slots repeat with this period. */
export function steepCheck<C extends Stack>(
  ev: CircuitEvaluator<C>,
  u: C,
  squarings: number,
  period: number,
): Checks<C> {
  const { scale, slots } = ev.params;
  const waiting = (): C => {
    let power = dropTo(u, steepLevel(squarings));
    while (power.level > WAITING_LEVEL) power = multiply(ev, power, power, power.level - 1, -2);
    // The squarings have moved the scale by 2^-9 at most, which NOISE covers. One scale needs one encoding of each mask.
    return ev.sum({ terms: [[{ ...power, scale }, 1]] }, { level: WAITING_LEVEL, scale });
  };
  if (period * PARTS <= slots) return { waiting: [ev.scope(waiting)] };
  return { interval: [ev.scope(() => lastSquarings(ev, [[WHOLE, waiting()]]))] };
}

/** An interval check that rings from `reach` on, and is at most 1 up to two thirds of that. */
export function nearCheck<C extends Stack>(ev: CircuitEvaluator<C>, x: C, reach: number, period: number): Checks<C> {
  const halfWidth = (2 * reach) / loudAt(LAST_SQUARINGS);
  const at = { level: WAITING_LEVEL, scale: ev.params.scale };
  return ev.scope(() => steepCheck(ev, variableOf(ev, x, halfWidth, at), LAST_SQUARINGS, period));
}

export const ERROR_LEVEL = MASKED.level;

/** For an error that is mostly far below its bound. It rings from `reach` on, and is at most 1 up to a quarter of that. */
export function errorCheck<C extends Stack>(ev: CircuitEvaluator<C>, error: C, reach: number): C {
  const at = { level: ERROR_LEVEL, scale: MASKED.scale ** 2 };
  return ev.scope(() => lastThreeSquarings(ev, variableOf(ev, error, (2 * reach) / loudAt(LAST_SQUARINGS - 1), at)));
}

/** As a share of the value at which a far check rings. Where it first wraps, the two signs' results are 2 apart. */
const FAR_DITHER = 1 / 32;

/**
 * A near check of a bootstrap's result misses the values that its sine has turned back. They are far from what they
 * were, and others are next to that. So this is ((x − refreshed) / limit ± dither)² − dither², for a limit up to `reach`.
 */
export function farCheck<C extends Stack>(
  ev: CircuitEvaluator<C>,
  x: C,
  refreshed: C,
  reach: number,
  stream: number,
): C {
  const at = { level: 1, scale: Math.sqrt(MERGED_ALARM.scale * primeAt(ev.params, 1)) };
  return ev.scope(() => {
    const factor = Math.ceil(at.scale / (reach * x.scale));
    const terms = [x, refreshed].map((c, i) => [{ ...c, scale: at.scale }, i === 0 ? factor : -factor] as const);
    const moved = dithered(ev, ev.sum({ terms }, at), FAR_DITHER, stream);
    return { ...multiply(ev, moved, moved, 0, -(FAR_DITHER ** 2)), scale: MERGED_ALARM.scale };
  });
}

export function joined<C>(checks: readonly Checks<C>[]): Required<Checks<C>> {
  return {
    interval: checks.flatMap(({ interval = [] }) => interval),
    size: checks.flatMap(({ size = [] }) => size),
    waiting: checks.flatMap(({ waiting = [] }) => waiting),
  };
}

/** One alarm for each kind that there is. No check is far below zero, so a sum is about 1 or more if any is loud. */
export function sumChecks<C extends Stack>(ev: CircuitEvaluator<C>, checks: readonly Checks<C>[]): C[] {
  const sumOf = (all: readonly C[], gap: number): C[] => {
    if (all.length === 0) return [];
    const sum = ev.sum({ terms: all.map((check) => [check, 1] as const) }, all[0]);
    return [{ ...sum, scale: gap * sum.scale }];
  };
  const { interval, size, waiting } = joined(checks);
  const shared = Array.from({ length: Math.ceil(waiting.length / PARTS) }, (_, i) => {
    const parts = waiting.slice(i * PARTS, (i + 1) * PARTS);
    return lastSquarings(
      ev,
      parts.map((u, part) => [maskOfPart(ev.params.slots, part), u]),
    );
  });
  return [...sumOf([...interval, ...shared], GAP), ...sumOf(size, 1)];
}
