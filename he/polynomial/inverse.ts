// The best polynomial for 1 / (u − pole) in relative error, as a product. With degree n − 1 its error is a multiple of
// C_n, and C_2k(a) − C_2k(b) = (C_k(a) − C_k(b)) · (C_k(a) + C_k(b)). So for n a power of two it is a multiple of
//
//   (C_1(pole) + C_1(u)) · (C_2(pole) + C_2(u)) · (C_4(pole) + C_4(u)) · …
//
// That is Goldschmidt's division with Chebyshev's scaling. Degree 63 takes 10 products, where baby steps and giant steps
// take 15 and some rescalings. The price is noise: the later factors multiply the roundings of the earlier ones.
import type { Stack, CircuitEvaluator, Target } from '../evaluator.js';
import { multiply, pendingFor } from '../operations.js';
import { primeAt } from '../params.js';
import { polynomialDepth, polynomialValue } from './chebyshev.js';

/** Where zero lies, once an interval is mapped to [−2, 2]. */
export const poleOf = ([low, high]: readonly [number, number]): number => (-2 * (high + low)) / (high - low);

/** C_1, C_2, C_4 and so on. */
function doublings(u: number, depth: number): number[] {
  const values = [u];
  while (values.length < depth) values.push(values.at(-1)! ** 2 - 2);
  return values;
}

/** The most that the factors multiply a rounding by, with all the later roundings counted in. */
export function inverseNoise(pole: number, depth: number): number {
  return (
    2 *
    doublings(pole, depth)
      .slice(1)
      .reduce((product, c) => product * (c + 2), 1)
  );
}

/** What `pendingPolynomial` gives for these coefficients, which must be those of such an inverse, of degree 3 or more. */
export function pendingInverse<C extends Stack>(
  ev: CircuitEvaluator<C>,
  u: C,
  coefficients: readonly number[],
  pole: number,
  target: Target,
): C {
  const depth = polynomialDepth(coefficients.length - 1);
  const constants = doublings(pole, depth);
  const gain = doublings(0, depth).reduce((held, c, i) => held / (constants[i] + c), polynomialValue(coefficients, 0));
  const top = target.level + depth;
  return ev.scope(() => {
    const powers = [u];
    for (let i = 1; i < depth; i++) powers.push(multiply(ev, powers[i - 1], powers[i - 1], top - i, -2));
    // The first factor has a level to spare, which takes the gain and the scale that the products will need.
    const scale = powers
      .slice(1)
      .reduce((held, power) => (held * primeAt(ev.params, power.level)) / power.scale, target.scale);
    const first = { terms: [[u, gain] as const], constant: gain * pole };
    let product = ev.rescaledSum(first, pendingFor(ev.params, { level: top - 1, scale }));
    for (let i = 1; i < depth; i++) {
      const sum = { products: [[product, powers[i]] as const], terms: [[product, constants[i]] as const] };
      const at = { level: top - i, scale: product.scale * powers[i].scale };
      product = i < depth - 1 ? ev.rescaledSum(sum, at) : ev.sum(sum, pendingFor(ev.params, target));
    }
    return product;
  });
}
