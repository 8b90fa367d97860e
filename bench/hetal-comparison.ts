// The approximate maximum of two values, which HETAL's tree repeats. Values are scaled so that a − b is within ±2.
import type { Stack, CircuitEvaluator } from '../he/evaluator.js';
import { multiply, pendingFor } from '../he/operations.js';
import { primeAt } from '../he/params.js';
import { evaluatePolynomial, pendingPolynomial, polynomialDepth, polynomialValue } from '../he/polynomial/chebyshev.js';
import { interpolate, minimax } from '../he/polynomial/minimax.js';

export interface Comparison {
  readonly depth: number;
  /** Its cost in key switches. A rescaling without a key is a third of one. */
  readonly switches: number;
  /** What the result adds to the mean of a and b, in the clear. An exact maximum adds |a − b| / 2. */
  excess(difference: number): number;
  /** The inputs and the result have the default scale. */
  maximum<C extends Stack>(ev: CircuitEvaluator<C>, a: C, b: C, level: number): C;
}

/** a·left + b·right. */
export function combine<C>(a: C, left: number, b: C, right: number): [C, number][] {
  return [
    [a, left],
    [b, right],
  ];
}

/** The polynomials g_3 and f_3 of Cheon, Kim and Kim (Asiacrypt 2020): g is steep at zero, and f is flat at ±1. */
const g = (x: number): number => (4589 * x - 16577 * x ** 3 + 25614 * x ** 5 - 12860 * x ** 7) / 1024;
const f = (x: number): number => (35 * x - 35 * x ** 3 + 21 * x ** 5 - 5 * x ** 7) / 16;

/** HETAL's way: the sign of the difference, from a composition of low degrees, picks a or b. */
function composite(): Comparison {
  const steep = interpolate((u) => 2 * g(u / 2), 7);
  const stages = [steep, steep, interpolate((u) => f(u / 2) / 2, 7)];
  const stageDepth = polynomialDepth(7);
  return {
    depth: stages.length * stageDepth + 1,
    switches: stages.length * (4 + 2 / 3) + 1,
    excess: (difference) => difference * stages.reduce((u, stage) => polynomialValue(stage, u), difference),
    maximum(ev, a, b, level) {
      const { params } = ev;
      const difference = ev.sum({ terms: combine(a, 1, b, -1) }, { level: level + this.depth, scale: params.scale });
      const halfSign = stages.reduce((u, stage, i) => {
        const scale = i === stages.length - 1 ? primeAt(params, level + 1) : params.scale;
        return evaluatePolynomial(ev, u, stage, { level: u.level - stageDepth, scale });
      }, difference);
      const at = pendingFor(params, { level, scale: params.scale });
      return ev.rescaledSum({ products: [[difference, halfSign]], terms: combine(a, 0.5, b, 0.5) }, at);
    },
  };
}

/** Not HETAL's, and half as deep: one even polynomial, fitted to the smooth maximum ln(e^a + e^b). */
function smooth(unit: number): Comparison {
  const excess = (difference: number): number => Math.log(2 * Math.cosh((difference * unit) / 2)) / unit;
  const { coefficients } = minimax(
    (v) => excess(Math.sqrt(Math.max(0, v + 2))),
    15,
    () => 1,
  );
  return {
    depth: 1 + polynomialDepth(15),
    switches: 1 + 7,
    excess: (difference) => polynomialValue(coefficients, difference ** 2 - 2),
    maximum(ev, a, b, level) {
      const { scale } = ev.params;
      const difference = ev.sum({ terms: combine(a, 1, b, -1) }, { level: level + this.depth, scale });
      const square = multiply(ev, difference, difference, difference.level - 1, -2);
      const pending = pendingPolynomial(ev, square, coefficients, { level, scale });
      return ev.rescaledSum({ terms: [[pending, 1], ...combine(a, 0.5, b, 0.5)] }, pending);
    },
  };
}

/** Each takes the score that a scaled value of 1 stands for. */
export const COMPARISONS = { composite, smooth } satisfies Record<string, (unit: number) => Comparison>;
export type ComparisonName = keyof typeof COMPARISONS;
