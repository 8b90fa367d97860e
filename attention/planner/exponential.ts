// The polynomial for exp(x / growth), where the squarings that follow raise it to the power `growth`.
import { polynomialDepth, polynomialValue } from '../../he/polynomial/chebyshev.js';
import { minimax, type Approximation } from '../../he/polynomial/minimax.js';
import { NESTED_DEPTH } from '../../he/polynomial/nested.js';
import type { Plan } from '../softmax/plan.js';
import { nestedFor } from './nested-exponential.js';
import type { PlanOutline, Problem, RoundChoice } from './problem.js';
import { estimateExponentialError } from './roots.js';

/** Those that fill a depth, and those half way to the next. */
const PEAKED_DEGREES = [3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127];
const MAX_CACHED = 4096;

const cache = new Map<string, Approximation | undefined>();

/** Rows of `dim` scores in a range `width` wide. The distances are from its top. */
export interface PeakedRange {
  readonly width: number;
  readonly dim: number;
  /** Of the lowest peak, down to which the result is within the tolerance. */
  readonly depth: number;
  readonly tolerance: number;
  /** Of the lowest peak that the circuit still normalizes, so that the check of its row's sum lets it pass. */
  readonly floor: number;
}

/** That check lets a sum be so many tolerances from 1, and a row that passes it must be no further from the truth. */
const PASSING_TOLERANCES = 14;

/**
 * With a peak at v, a value y above v needs a relative error of tolerance / growth. One far below v vanishes in the
 * squarings, so its error may be as large as v · (tolerance / dim)^(1 / growth). That saves most of the degree.
 */
function targetOf(range: PeakedRange, growth: number): Record<'f' | 'allowed', (u: number) => number> {
  const { width, dim, depth, tolerance, floor } = range;
  const f = (u: number): number => Math.exp(((u / 4 - 1 / 2) * width) / growth);
  const allowedUnder = (distance: number, error: number, y: number): number => {
    const peak = Math.exp(-distance / growth);
    const share = (y / peak) ** growth;
    return share > 1 / dim ? (y * error) / growth : peak * (share + error / dim) ** (1 / growth) - y;
  };
  const allowed = (u: number): number =>
    Math.min(allowedUnder(depth, tolerance, f(u)), allowedUnder(floor, PASSING_TOLERANCES * tolerance, f(u)));
  return { f, allowed };
}

export function peakedExponential(range: PeakedRange, growth: number): Approximation | undefined {
  const { width, dim, depth, tolerance, floor } = range;
  const key = [width, dim, depth, tolerance, floor, growth].join();
  if (cache.has(key)) return cache.get(key);
  const { f, allowed } = targetOf(range, growth);
  let found: Approximation | undefined;
  for (const degree of PEAKED_DEGREES) {
    const { coefficients, error } = minimax(f, degree, allowed);
    if (!(error <= 1)) continue;
    found = { coefficients, error: (error * tolerance) / growth };
    break;
  }
  if (cache.size > MAX_CACHED) cache.clear();
  return cache.set(key, found).get(key);
}

/**
 * How far below the lowest peak the rounds still normalize a row, if so many squarings follow the first sum. Each round
 * leaves room for a flat row, which a peaked one can use to be lower. Its root also goes on rising below its interval,
 * by about e^rise.
 */
export function depthPassed(dim: number, remaining: number, rise: number): number {
  return Math.ceil((2 ** remaining - 1) * Math.log(dim) + (2 ** (remaining + 1) - 1) * rise);
}

/** Empirical, for the rough roots of circuit.ts. */
const ROOT_RISE = 0.25;

type Peaked = Pick<Problem, 'width' | 'dim' | 'peak'>;

function rangeOf({ width, dim, peak }: Peaked, remaining: number): PeakedRange {
  const { depth, tolerance } = peak!;
  return { width, dim, depth, tolerance, floor: depth + depthPassed(dim, remaining, ROOT_RISE) };
}

/** The first round's squarings: those made for its sum, and those that follow it. */
type FirstRound = Pick<RoundChoice, 'probe' | 'remaining'>;

const growthOf = ({ probe, remaining }: FirstRound): number => 2 ** (probe + remaining);

const PROBES = 2048;

/** Whether a plan's exponential is as close as one that is fitted for it now. */
export function holdsDownToFloor(problem: Peaked, { exponential, rounds: [{ probe }] }: Plan): boolean {
  const valueAt = (u: number): number => polynomialValue(exponential, u);
  // A plan does not store its squarings, but its slope at the top gives them.
  const step = 2 ** -6;
  const squarings = Math.round(Math.log2((step * problem.width) / 4 / Math.log(valueAt(2) / valueAt(2 - step))));
  const { f, allowed } = targetOf(rangeOf(problem, squarings - probe), 2 ** squarings);
  const gain = valueAt(2);
  const nodes = Array.from({ length: PROBES + 1 }, (_, i) => 2 * Math.cos((Math.PI * i) / PROBES));
  // The gain has the error at the top in it.
  return nodes.every((u) => Math.abs(valueAt(u) / gain - f(u)) <= allowed(u) + f(u) * allowed(2));
}

/** A way to take the exponential. */
export type ExponentialChoice = Pick<PlanOutline, 'exponentialDegree' | 'nested'>;

/** Those that leave the result an error of about `tolerance`. */
export function exponentialChoices(problem: Problem, first: FirstRound, tolerance: number): ExponentialChoice[] {
  const growth = growthOf(first);
  const degree = leastDegree(problem, first, tolerance);
  if (degree === undefined) return [];
  // The nested form's error is known, so it needs no margin, and half reaches a result.
  const form = problem.peak ? undefined : nestedFor(problem.width / 2 / growth);
  const nests = form && (form.error * growth) / 2 <= tolerance && polynomialDepth(degree) >= NESTED_DEPTH;
  return [
    { exponentialDegree: degree },
    ...(nests ? [{ exponentialDegree: 2 ** NESTED_DEPTH - 1, nested: true }] : []),
  ];
}

function leastDegree(problem: Problem, first: FirstRound, tolerance: number): number | undefined {
  const growth = growthOf(first);
  if (problem.peak) {
    const length = peakedExponential(rangeOf(problem, first.remaining), growth)?.coefficients.length;
    return length && length - 1;
  }
  let degree = 2;
  while (estimateExponentialError(problem.width / 2 / growth, degree) * growth > tolerance) degree++;
  return degree;
}

/** It is `gain` at the top of the range, and its error is relative. Unless `exact`, it may lack its coefficients. */
export function fitExponential(
  problem: Problem,
  first: FirstRound,
  degree: number,
  gain: number,
  exact: boolean,
): Approximation {
  const growth = growthOf(first);
  if (problem.peak) {
    const { coefficients, error } = peakedExponential(rangeOf(problem, first.remaining), growth)!;
    return { coefficients: coefficients.map((coefficient) => gain * coefficient), error };
  }
  const halfWidth = problem.width / (2 * growth);
  if (exact) return minimax((u) => gain * Math.exp(halfWidth * (u / 2 - 1)), degree);
  return { coefficients: [], error: estimateExponentialError(halfWidth, degree) };
}
