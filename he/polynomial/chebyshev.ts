// Polynomials in the basis C_k(u) = 2·T_k(u / 2) on [−2, 2], with C_0 = 1. It is Chebyshev's without the factor of two
// in C_{a+b} = C_a·C_b − C_{a−b}, so every C_k keeps the scale of u.
import type { Stack, CircuitEvaluator, Sum, Target } from '../evaluator.js';
import { pendingFor } from '../operations.js';

/** The levels that a polynomial of this degree takes. No method takes fewer. */
export function polynomialDepth(degree: number): number {
  return Math.ceil(Math.log2(degree + 1));
}

/** Clenshaw's recurrence, in the clear. */
export function polynomialValue(coefficients: ArrayLike<number>, u: number): number {
  let next = 0;
  let current = 0;
  for (let k = coefficients.length - 1; k >= 1; k--) {
    const previous = coefficients[k] + u * current - next;
    next = current;
    current = previous;
  }
  return coefficients[0] + u * current - 2 * next;
}

const floorPowerOfTwo = (x: number): number => 2 ** Math.floor(Math.log2(x));

/** p = quotient · C_split + remainder. */
export function divide(p: readonly number[], split: number): { quotient: number[]; remainder: number[] } {
  const quotient = p.slice(split);
  const remainder = p.slice(0, split);
  for (let k = 1; k < quotient.length; k++) remainder[split - k] -= quotient[k];
  return { quotient, remainder };
}

/** The last sum of p(u) by baby steps and giant steps, whose rescaling meets the target exactly. */
export function lastSum<C extends Stack>(
  ev: CircuitEvaluator<C>,
  u: C,
  coefficients: readonly number[],
  target: Target,
  basis = new Map<number, C>(),
): Sum<C> {
  const degree = coefficients.length - 1;
  const top = target.level + polynomialDepth(degree);
  // Half of the giant steps share a relinearization, so an odd depth is better spent on more of those.
  const babySteps = 2 ** Math.max(1, Math.floor(polynomialDepth(degree) / 2));
  basis.set(1, u);
  const levelOf = (k: number): number => top - Math.ceil(Math.log2(k));

  // Outside any inner scope, so that the basis outlives the branch that first needs it.
  const makeBasis = (k: number): C => {
    if (!basis.has(k)) {
      const a = floorPowerOfTwo(k - 1);
      const [left, right] = [makeBasis(a), makeBasis(k - a)];
      const rest = 2 * a === k ? { constant: -2 } : { terms: [[makeBasis(2 * a - k), -1] as const] };
      const at = { level: levelOf(k) + 1, scale: left.scale * right.scale };
      basis.set(k, ev.rescaledSum({ products: [[left, right]], ...rest }, at));
    }
    return basis.get(k)!;
  };

  // All the products along a chain of remainders join one sum, and so share one relinearization.
  const prepare = (p: readonly number[], level: number): ((scale: number) => Required<Omit<Sum<C>, 'collapse'>>) => {
    const last = p.length - 1;
    if (last <= babySteps && levelOf(Math.max(1, last)) >= level) {
      const terms = p.slice(1).map((coefficient, i) => [makeBasis(i + 1), coefficient] as const);
      return () => ({ products: [], terms, constant: p[0] });
    }
    const split = floorPowerOfTwo(last);
    const giant = makeBasis(split);
    const { quotient, remainder } = divide(p, split);
    const low = prepare(remainder, level);
    if (quotient.length === 1) {
      return (scale) => {
        const rest = low(scale);
        return { ...rest, terms: [...rest.terms, [giant, quotient[0]]] };
      };
    }
    const high = prepare(quotient, level + 1);
    return (scale) => {
      const at = pendingFor(ev.params, { level, scale: scale / giant.scale });
      const factor = ev.scope(() => ev.rescaledSum(high(at.scale), at));
      const rest = low(scale);
      return { ...rest, products: [...rest.products, [factor, giant]] };
    };
  };

  const at = pendingFor(ev.params, target);
  return prepare(coefficients, at.level)(at.scale);
}

/** u needs `polynomialDepth` levels more than the target, and a scale near the default. */
export function evaluatePolynomial<C extends Stack>(
  ev: CircuitEvaluator<C>,
  u: C,
  coefficients: readonly number[],
  target: Target,
): C {
  return ev.scope(() => evaluateWithGiant(ev, u, coefficients, target)[0]);
}

/** The same, and the largest giant step, which is C_k(u) for k = 2^(depth − 1). */
export function evaluateWithGiant<C extends Stack>(
  ev: CircuitEvaluator<C>,
  u: C,
  coefficients: readonly number[],
  target: Target,
): [value: C, giant: C] {
  return ev.scope(() => {
    const basis = new Map<number, C>();
    const value = ev.rescaledSum(lastSum(ev, u, coefficients, target, basis), pendingFor(ev.params, target));
    return [value, basis.get(floorPowerOfTwo(coefficients.length - 1))!];
  });
}

/** The value before its rescaling. */
export function pendingPolynomial<C extends Stack>(
  ev: CircuitEvaluator<C>,
  u: C,
  coefficients: readonly number[],
  target: Target,
): C {
  return ev.scope(() => ev.sum(lastSum(ev, u, coefficients, target), pendingFor(ev.params, target)));
}
