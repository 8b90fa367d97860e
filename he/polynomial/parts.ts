// A polynomial before its last products. With giant steps g and remainders r, it is
//
//   r0 + g0 · (r1 + g1 · last)
//
// If its degree is a little short of what its depth allows, `last` is ready a level early. A factor m can join there and
// in each remainder, so m times the polynomial takes no more levels than the polynomial does.
import type { CircuitEvaluator, Stack, Sum, Target } from '../evaluator.js';
import { multiply, pendingFor } from '../operations.js';
import { primeAt } from '../params.js';
import { divide, lastSum, polynomialDepth } from './chebyshev.js';

export interface Parts<C> {
  readonly splits: readonly { readonly remainder: C; readonly giant: C }[];
  readonly last: C;
}

/** Each split takes a product more for each factor. */
const SPLITS = [1, 2, 3];

/** The highest degree of a depth with 1, 2 and 3 splits: three quarters of it, seven eighths, and so on. */
export function degreesInParts(depth: number): number[] {
  return SPLITS.filter((splits) => splits < depth - 1).map((splits) => 2 ** depth - 2 ** (depth - 1 - splits) - 1);
}

/** Zero if the degree leaves no room for a factor. One must stand a level above the result, and one more for each split. */
export function splitsOf(degree: number): number {
  return 1 + degreesInParts(polynomialDepth(degree)).findIndex((most) => degree <= most);
}

/** As for `evaluatePolynomial`. The first giant step is the largest. */
export function evaluateParts<C extends Stack>(
  ev: CircuitEvaluator<C>,
  u: C,
  coefficients: readonly number[],
  target: Target,
): Parts<C> {
  const depth = polynomialDepth(coefficients.length - 1);
  const count = splitsOf(coefficients.length - 1);
  if (count === 0) throw new RangeError(`A polynomial of degree ${coefficients.length - 1} has no room for a factor.`);
  return ev.scope(() => {
    const basis = new Map<number, C>();
    const evaluate = (p: readonly number[], at: Target): C =>
      ev.rescaledSum(lastSum(ev, u, p, at, basis), pendingFor(ev.params, at));
    const splits: Parts<C>['splits'][number][] = [];
    // With all its coefficients, each part asks for the basis at the levels that the others do.
    let rest = Array.from({ length: degreesInParts(depth)[count - 1] + 1 }, (_, k) => coefficients[k] ?? 0);
    let at = { level: target.level + 1, scale: target.scale };
    for (let split = 2 ** (depth - 1); splits.length < count; split /= 2) {
      const divided = divide(rest, split);
      const remainder = evaluate(divided.remainder, at);
      const half = basis.get(split / 2)!;
      const giant = basis.get(split) ?? multiply(ev, half, half, at.level, -2);
      splits.push({ remainder, giant });
      rest = divided.quotient;
      at = { level: at.level + 1, scale: (at.scale * ev.params.scale) / giant.scale };
    }
    return { splits, last: evaluate(rest, at) };
  });
}

/** The last sum of the polynomial, or of its product with a factor. Rescaled, it stands at `level`. */
export function joinParts<C extends Stack>(
  ev: CircuitEvaluator<C>,
  { splits, last }: Parts<C>,
  level: number,
  factor?: C,
): { sum: Required<Pick<Sum<C>, 'products' | 'terms'>>; pending: Target } {
  const [{ remainder, giant }, ...later] = splits;
  const inner = (): C => {
    if (later.length === 0) return factor ? multiply(ev, factor, last, level + 1) : last;
    const { sum, pending } = joinParts(ev, { splits: later, last }, level + 1, factor);
    return ev.rescaledSum(sum, pending);
  };
  const pending = { level: level + 1, scale: remainder.scale * (factor?.scale ?? primeAt(ev.params, level + 1)) };
  // It is within a prime's distance of this scale, which is 2^-21.
  const first = [{ ...ev.scope(inner), scale: pending.scale / giant.scale }, giant] as const;
  if (factor) return { sum: { products: [first, [factor, remainder]], terms: [] }, pending };
  return { sum: { products: [first], terms: [[remainder, 1]] }, pending };
}
