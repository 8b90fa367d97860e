// The step that removes multiples of q0: x ↦ 2·sin(2πx), for x within ±16.
//
// Over 32 periods a sine needs a polynomial of degree 130 or so. A cosine of an eighth of the angle needs far less, and
// doubling its angle is one squaring (Han and Ki, CT-RSA 2020). With θ = 2π(x − 1/4), whose cosine is that sine:
//
//   u = (x − 1/4) · SINE_GAIN      within ±2
//   v = u² − 2                     1 level     a cosine is even, so this halves the degree
//   c = 2·cos(θ / 8)               4 levels    a polynomial of degree 14 in v
//   c ← c² − 2, three times        3 levels    2·cos(θ)
//
// The polynomial leaves the sine an error of 2^-27 for x within ±4, and 2^-25 within ±10, which a slot passes once in
// 2^33. At the ends it leaves 2^-20.6, still within the error that `bootstrapError` allows the worst slot.
import type { Stack, CircuitEvaluator, Target } from '../evaluator.js';
import { multiply, pendingFor, product } from '../operations.js';
import { primeAt } from '../params.js';
import { evaluateFactoredCosine } from './factored-cosine.js';
import { SINE_DEPTH } from './layout.js';

/**
 * Under a secret of weight 32, x is a sum of 33 uniform numbers in ±1/2. It passes ±16 with probability
 * 2·0.5^33 / 33! = 2^-154.7, or 2^-139.7 in any of 2^15 slots.
 */
const K = 16;

/** The sine takes its input as x · SINE_GAIN, which puts x − 1/4 within ±2. */
export const SINE_GAIN = 2 / (K + 0.25);

const DOUBLE_ANGLES = 3;

/** Pending. Any target scale is free: the polynomial's own scale is chosen so that the squarings end there. */
export function evaluateSine<C extends Stack>(ev: CircuitEvaluator<C>, x: C, target: Target): C {
  const doubleAngle = (c: C): C => ev.scope(() => multiply(ev, c, c, c.level - 1, -2), c);
  let scale = target.scale;
  for (let i = 1; i <= DOUBLE_ANGLES; i++) scale = Math.sqrt(scale * primeAt(ev.params, target.level + i));

  const shift = SINE_GAIN / 4;
  const square = { products: [[x, x] as const], terms: [[x, -2 * shift] as const], constant: shift ** 2 - 2 };
  const pending = { level: target.level + SINE_DEPTH, scale: x.scale ** 2 };
  const at = { level: target.level + DOUBLE_ANGLES, scale };
  let cosine = evaluateFactoredCosine(ev, square, pending, at);
  for (let i = 1; i < DOUBLE_ANGLES; i++) cosine = doubleAngle(cosine);
  return { ...product(ev, cosine, cosine, target.level, -2), ...pendingFor(ev.params, target) };
}
