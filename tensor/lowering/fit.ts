// Finds the polynomial of least depth, and then of least degree, that follows a function on an interval, and as far
// beyond it as the interval's check lets pass.
import { polynomialValue } from '../../he/polynomial/chebyshev.js';
import { interpolate, minimax, type RealFunction } from '../../he/polynomial/minimax.js';
import { degreesInParts } from '../../he/polynomial/parts.js';
import { lazy } from '../../support/lazy.js';
import { reachOf } from '../circuit/checks.js';
import type { SmoothFunction } from '../primitives.js';
import { intervalOf, type Interval } from '../ranges.js';

/** Degree 1023 takes 10 levels. With its check and a product after it, no more fit after a bootstrap. */
const MAX_DEPTH = 10;
/** A function's own detail shows on this many points, even where the degree is low. */
const GRID_POINTS = 4097;
const MAX_CACHED = 1024;

const GRID = Float64Array.from({ length: GRID_POINTS }, (_, i) => 2 * Math.cos((Math.PI * i) / (GRID_POINTS - 1)));

/** Of g on [−2, 2]. A degree short of the depth's saves some products, and a factor's level: see parts.ts. */
function fitAtDepth(g: RealFunction, depth: number, relative: boolean, tolerance: number): number[] | undefined {
  const wanted = GRID.map(g);
  if (!wanted.every(Number.isFinite) || (relative && intervalOf(wanted).reduce((a, b) => a * b) <= 0)) return undefined;
  const fits = (coefficients: number[]): boolean =>
    GRID.every(
      (u, i) =>
        Math.abs(polynomialValue(coefficients, u) - wanted[i]) <= tolerance * (relative ? Math.abs(wanted[i]) : 1),
    );
  // Chebyshev's series is near the best in absolute error only.
  const series = lazy(() => interpolate(g, 2 ** Math.min(MAX_DEPTH, depth + 3) - 1));
  const ofDegree = (degree: number): number[] =>
    relative ? minimax(g, degree, (u) => Math.abs(g(u))).coefficients : series().slice(0, degree + 1);
  const whole = ofDegree(2 ** depth - 1);
  if (!fits(whole)) return undefined;
  for (const degree of degreesInParts(depth)) {
    const shorter = ofDegree(degree);
    if (fits(shorter)) return shorter;
  }
  return whole;
}

/** The points of [−2, 2] as those of an interval. */
const onto =
  ([low, high]: Interval): RealFunction =>
  (u) =>
    low + ((u + 2) / 4) * (high - low);

/** All that the alarm may let pass. A rough root only grows toward zero, and the exact root after it checks the result. */
function passed([low, high]: Interval, depth: number, rough: boolean): Interval {
  const beyond = ((reachOf(depth) - 1) * (high - low)) / 2;
  return [rough ? low : low - beyond, high + beyond];
}

function search(fn: SmoothFunction, interval: Interval, tolerance: number): number[] | undefined {
  const { f, relative = false } = fn;
  // Where a function's domain ends with the interval, a value that passes must be as good as the end itself.
  const continued = (x: number): number => {
    const value = f(x);
    return Number.isNaN(value) && !relative ? f(Math.min(interval[1], Math.max(interval[0], x))) : value;
  };
  for (let depth = 1; depth <= MAX_DEPTH; depth++) {
    const [low, high] = passed(interval, depth, fn.tolerance !== undefined);
    const [outer, inner] = [onto([low, high]), onto(interval)];
    const found = fitAtDepth((u) => continued(outer(u)), depth, relative, tolerance);
    if (!found) continue;
    return interpolate((u) => polynomialValue(found, (4 * (inner(u) - low)) / (high - low) - 2), found.length - 1);
  }
  return undefined;
}

const cache = new Map<string, number[] | undefined>();

/** The tolerance is a share of the function's value if it is `relative`, and otherwise absolute. */
export function fitPolynomial(fn: SmoothFunction, interval: Interval, tolerance: number): number[] | undefined {
  const { name, relative = false } = fn;
  const fit = (): number[] | undefined => search(fn, interval, tolerance);
  if (name === undefined) return fit();
  const key = [name, relative, ...interval, tolerance].join();
  if (cache.size > MAX_CACHED) cache.clear();
  return (cache.has(key) ? cache : cache.set(key, fit())).get(key);
}
