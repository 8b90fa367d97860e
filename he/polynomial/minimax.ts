// Minimax polynomials on [−2, 2] by the Remez exchange, in the basis of chebyshev.ts.
import { polynomialValue } from './chebyshev.js';

export type RealFunction = (u: number) => number;

export interface Approximation {
  readonly coefficients: number[];
  /** The largest error, relative to `tolerance`. */
  readonly error: number;
}

/** The polynomial that equals f at the degree + 1 Chebyshev nodes. For a smooth f it is close to the best. */
export function interpolate(f: RealFunction, degree: number): number[] {
  const n = degree + 1;
  const cosines = Float64Array.from({ length: 4 * n }, (_, i) => Math.cos((Math.PI * i) / (2 * n)));
  const values = Float64Array.from({ length: n }, (_, i) => f(2 * cosines[2 * i + 1]));
  return Array.from({ length: n }, (_, k) => {
    let sum = 0;
    for (let i = 0; i < n; i++) sum += values[i] * cosines[(k * (2 * i + 1)) % (4 * n)];
    return sum / n;
  });
}

function extremaOfBasis(count: number): number[] {
  return Array.from({ length: count }, (_, i) => 2 * Math.cos((Math.PI * i) / (count - 1)));
}

/** The polynomial whose error has one size and alternating signs on the reference, in barycentric form. */
function levelOn(reference: readonly number[], f: RealFunction, tolerance: RealFunction): RealFunction {
  // Products of a thousand distances leave the range of a double on the way, so they are rescaled as they go.
  const logs = reference.map((x) => {
    let log = 0;
    let product = 1;
    for (const other of reference) {
      if (other !== x) product *= Math.abs(x - other);
      if (product > 1e100 || product < 1e-100) [log, product] = [log + Math.log(product), 1];
    }
    return log + Math.log(product);
  });
  const sign = (i: number): number => (i % 2 === 0 ? 1 : -1);
  const weights = logs.map((log, i) => sign(i) * Math.exp(logs[0] - log));
  const weighted = (g: (x: number, i: number) => number): number =>
    reference.reduce((sum, x, i) => sum + weights[i] * g(x, i), 0);
  const level = weighted(f) / weighted((x, i) => sign(i) * tolerance(x));
  const values = reference.map((x, i) => f(x) - sign(i) * level * tolerance(x));
  return (u) => {
    let numerator = 0;
    let denominator = 0;
    for (let i = 0; i < reference.length; i++) {
      if (u === reference[i]) return values[i];
      const share = weights[i] / (u - reference[i]);
      numerator += share * values[i];
      denominator += share;
    }
    return numerator / denominator;
  };
}

/** The place of the largest error in each run of one sign. */
function peaksOf(errors: readonly number[]): number[] {
  const peaks = [0];
  errors.forEach((error, i) => {
    const held = errors[peaks.at(-1)!];
    if (error > 0 !== held > 0) peaks.push(i);
    else if (Math.abs(error) > Math.abs(held)) peaks[peaks.length - 1] = i;
  });
  return peaks;
}

/** Minimizes max |p − f| / tolerance. By default the tolerance is f itself, so the error is relative. */
export function minimax(f: RealFunction, degree: number, tolerance: RealFunction = f): Approximation {
  // With 16 points to a ripple, a peak between two of them is at most half a percent higher.
  const grid = extremaOfBasis(16 * (degree + 1) + 1);
  const wanted = grid.map((u) => f(u));
  const allowed = grid.map((u) => tolerance(u));
  let reference = extremaOfBasis(degree + 2);
  let best: Approximation = { coefficients: [], error: Infinity };
  for (let round = 0; round < 12; round++) {
    const coefficients = interpolate(levelOn(reference, f, tolerance), degree);
    const errors = grid.map((u, i) => (polynomialValue(coefficients, u) - wanted[i]) / allowed[i]);
    const peaks = peaksOf(errors);
    const sizes = peaks.map((i) => Math.abs(errors[i]));
    const largest = Math.max(...sizes);
    if (1.01 * largest < best.error) best = { coefficients, error: 1.01 * largest };
    // Another number of peaks means that the error has reached the rounding of doubles.
    if (peaks.length !== degree + 2 || largest < 1.01 * Math.min(...sizes)) break;
    reference = peaks.map((i) => grid[i]);
  }
  return best;
}
