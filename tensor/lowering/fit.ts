// Finds the polynomial of least depth, and then of least degree, that follows a function on an interval.
import { polynomialValue } from '../../he/polynomial/chebyshev.js';
import { interpolate, minimax, type RealFunction } from '../../he/polynomial/minimax.js';
import type { SmoothFunction } from '../primitives.js';
import { intervalOf, type Interval } from '../ranges.js';

/** Degree 1023 takes 10 levels. With its check and a product after it, no more fit after a bootstrap. */
const MAX_DEPTH = 10;
/** A function's own detail shows on this many points, even where the degree is low. */
const GRID_POINTS = 4097;
const MAX_CACHED = 1024;

const GRID = Float64Array.from({ length: GRID_POINTS }, (_, i) => 2 * Math.cos((Math.PI * i) / (GRID_POINTS - 1)));

function search(g: RealFunction, relative: boolean, tolerance: number): number[] | undefined {
  const wanted = GRID.map(g);
  if (!wanted.every(Number.isFinite) || (relative && intervalOf(wanted).reduce((a, b) => a * b) <= 0)) return undefined;
  const fits = (coefficients: number[]): boolean =>
    GRID.every(
      (u, i) =>
        Math.abs(polynomialValue(coefficients, u) - wanted[i]) <= tolerance * (relative ? Math.abs(wanted[i]) : 1),
    );
  // Chebyshev's series is near the best in absolute error only.
  const series = interpolate(g, 2 ** MAX_DEPTH - 1);
  const ofDegree = (degree: number): number[] =>
    relative ? minimax(g, degree, (u) => Math.abs(g(u))).coefficients : series.slice(0, degree + 1);
  for (let depth = 1; depth <= MAX_DEPTH; depth++) {
    const whole = ofDegree(2 ** depth - 1);
    if (!fits(whole)) continue;
    const shorter = depth > 2 ? ofDegree(3 * 2 ** (depth - 2) - 1) : whole;
    return fits(shorter) ? shorter : whole;
  }
  return undefined;
}

const cache = new Map<string, number[] | undefined>();

/** The tolerance is a share of the function's value if it is `relative`, and otherwise absolute. */
export function fitPolynomial(
  { f, name, relative = false }: SmoothFunction,
  [low, high]: Interval,
  tolerance: number,
): number[] | undefined {
  const fit = (): number[] | undefined => search((u) => f(low + ((u + 2) / 4) * (high - low)), relative, tolerance);
  if (name === undefined) return fit();
  const key = [name, relative, low, high, tolerance].join();
  if (cache.size > MAX_CACHED) cache.clear();
  return (cache.has(key) ? cache : cache.set(key, fit())).get(key);
}
