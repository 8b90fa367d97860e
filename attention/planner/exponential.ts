// The polynomial for exp(x / growth), where the squarings that follow raise it to the power `growth`.
import { polynomialDepth } from '../../he/polynomial/chebyshev.js';
import { minimax, type Approximation } from '../../he/polynomial/minimax.js';
import { NESTED_DEPTH } from '../../he/polynomial/nested.js';
import { nestedFor } from './nested-exponential.js';
import type { PlanOutline, Problem } from './problem.js';
import { estimateExponentialError } from './roots.js';

/** Those that fill a depth, and those half way to the next. */
const PEAKED_DEGREES = [3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127];
const MAX_CACHED = 4096;

const cache = new Map<string, Approximation | undefined>();

/**
 * With the lowest peak at v, a value y above v needs a relative error of tolerance / growth. One far below v vanishes
 * in the squarings, so its error may be as large as v · (tolerance / dim)^(1 / growth). That saves most of the degree.
 */
function peakedExponential({ width, dim, peak }: Problem, growth: number): Approximation | undefined {
  const { depth, tolerance } = peak!;
  const key = [width, dim, depth, tolerance, growth].join();
  if (cache.has(key)) return cache.get(key);
  const f = (u: number): number => Math.exp(((u / 4 - 1 / 2) * width) / growth);
  const lowest = Math.exp(-depth / growth);
  const allowed = (u: number): number => {
    const share = (f(u) / lowest) ** growth;
    const error = tolerance * Math.max(share, 1 / dim);
    return share > 1 / dim ? (f(u) * tolerance) / growth : lowest * (share + error) ** (1 / growth) - f(u);
  };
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

/** A way to take the exponential. */
export type ExponentialChoice = Pick<PlanOutline, 'exponentialDegree' | 'nested'>;

/** Those that leave the result an error of about `tolerance`. */
export function exponentialChoices(problem: Problem, growth: number, tolerance: number): ExponentialChoice[] {
  const degree = leastDegree(problem, growth, tolerance);
  if (degree === undefined) return [];
  // The nested form's error is known, so it needs no margin, and half reaches a result.
  const form = problem.peak ? undefined : nestedFor(problem.width / 2 / growth);
  const nests = form && (form.error * growth) / 2 <= tolerance && polynomialDepth(degree) >= NESTED_DEPTH;
  return [
    { exponentialDegree: degree },
    ...(nests ? [{ exponentialDegree: 2 ** NESTED_DEPTH - 1, nested: true }] : []),
  ];
}

function leastDegree(problem: Problem, growth: number, tolerance: number): number | undefined {
  if (problem.peak) {
    const length = peakedExponential(problem, growth)?.coefficients.length;
    return length && length - 1;
  }
  let degree = 2;
  while (estimateExponentialError(problem.width / 2 / growth, degree) * growth > tolerance) degree++;
  return degree;
}

/** It is `gain` at the top of the range, and its error is relative. Unless `exact`, it may lack its coefficients. */
export function fitExponential(
  problem: Problem,
  growth: number,
  degree: number,
  gain: number,
  exact: boolean,
): Approximation {
  if (problem.peak) {
    const { coefficients, error } = peakedExponential(problem, growth)!;
    return { coefficients: coefficients.map((coefficient) => gain * coefficient), error };
  }
  const halfWidth = problem.width / (2 * growth);
  if (exact) return minimax((u) => gain * Math.exp(halfWidth * (u / 2 - 1)), degree);
  return { coefficients: [], error: estimateExponentialError(halfWidth, degree) };
}
