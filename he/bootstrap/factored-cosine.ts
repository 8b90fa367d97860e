// The sine's polynomial of degree 14 in five products, where baby steps and giant steps take six and a rescaling more.
// As in he/polynomial/nested.ts, each row is a linear combination of 1, v and the nodes so far, and is free.
//
//   n2 = v²  + row        factor   =             row      a rescaling without a key
//   n4 = n2² + row        quotient = n4 · factor + row
//   n8 = n4² + row        result   = n8 · quotient + row
//
// The rounding of v would be most of the result's noise. But v before its rescaling is at the scale of a product, so the
// last two sums can take a whole multiple of it in place of v, which cancels that rounding where x is likely to be.
import type { Stack, CircuitEvaluator, Sum, Target } from '../evaluator.js';
import { pendingFor } from '../operations.js';

/** The constants are from `python scripts/fit-cosine.py`. */
const ROWS = {
  n2: [-2.5293599826320943, -2.9337411395516177],
  n4: [-23.83101637418153, 9.4157759932001],
  n8: [-1136.8395768317037, 211.5574255435242, 201.78851801294772],
  factor: [7.89300755786451e-6, 3.426662703635229e-7, 5.973567207551156e-8],
  quotient: [0.00741750972107642, -0.0007472198093062506, 0.0003915903761675033],
  result: [5.273763255261772, -1.7284728023426994, -1.122995163654763, 0.08627075538771689],
};

/** How much of the exact v each sum should take. */
const EXACT = { quotient: -0.09839174746609988, result: -35.33792321191689 };

/** The scale of v over the default. The nodes reach 1000, and this keeps their scales, its powers, low enough for that. */
export const FACTORED_SCALE = 0.641892530776417;

/** `square` is v before its rescaling, at `pending`. The result is five levels below that. */
export function evaluateFactoredCosine<C extends Stack>(
  ev: CircuitEvaluator<C>,
  square: Sum<C>,
  pending: Target,
  target: Target,
): C {
  return ev.scope(() => {
    const v = ev.rescaledSum(square, pending);
    const nodes = [v];
    const row = ([constant, ...rest]: readonly number[]): Required<Pick<Sum<C>, 'constant' | 'terms'>> => ({
      constant,
      terms: rest.map((coefficient, i) => [nodes[i], coefficient] as const),
    });
    for (const own of [ROWS.n2, ROWS.n4, ROWS.n8]) {
      const last = nodes.at(-1)!;
      nodes.push(
        ev.rescaledSum({ products: [[last, last]], ...row(own) }, { level: last.level, scale: last.scale ** 2 }),
      );
    }
    const [n4, n8] = nodes.slice(2);
    const exact = ev.sum(square, { ...pending, level: n4.level });
    const withExact = (a: C, b: C, name: keyof typeof EXACT, at: Target): C => {
      const share = (Math.round((EXACT[name] * at.scale) / exact.scale) * exact.scale) / at.scale;
      const { constant, terms } = row(ROWS[name].with(1, ROWS[name][1] - share));
      return ev.rescaledSum({ products: [[a, b]], constant, terms: [...terms, [exact, share]] }, at);
    };
    /** Where a factor must be summed, for its product with a node to stand at `at`. */
    const before = (at: Target, node: C): Target =>
      pendingFor(ev.params, { level: at.level, scale: at.scale / node.scale });
    const resultAt = pendingFor(ev.params, target);
    const quotientAt = before(resultAt, n8);
    const factor = ev.rescaledSum(row(ROWS.factor), before(quotientAt, n4));
    return withExact(n8, withExact(n4, factor, 'quotient', quotientAt), 'result', resultAt);
  });
}
