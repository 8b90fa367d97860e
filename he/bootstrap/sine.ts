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
import { CiphermaxError } from '../../support/errors.js';
import type { Stack, CircuitEvaluator, Target } from '../evaluator.js';
import { multiply, pendingFor, product } from '../operations.js';
import { primeAt, type Params } from '../params.js';
import { SECURITY_BITS } from '../security.js';
import { evaluateFactoredCosine } from './factored-cosine.js';
import { SINE_DEPTH } from './layout.js';

/** The sine serves x within ±K. */
const K = 16;

/**
 * A bound on the probability that one of so many raised coefficients leaves ±K, in bits. Under a secret of weight h, x is
 * within 1/2 of a sum of h uniform numbers in ±1/2. The sums within d of either end fill two simplices of volume d^h / h!.
 */
export function failureBits(coefficients: number, weight: number): number {
  const distance = Math.max(0, weight / 2 - (K - 1 / 2));
  let bits = -Math.log2(2 * coefficients);
  for (let i = 1; i <= weight; i++) bits -= Math.log2(distance / i);
  return bits;
}

export function checkFailure({ degree }: Pick<Params, 'degree'>, weight: number): void {
  const bits = failureBits(degree, weight);
  if (bits >= SECURITY_BITS) return;
  throw new CiphermaxError(
    'INSECURE_PARAMETERS',
    `Under a secret of weight ${weight}, a bootstrap of ${degree} coefficients could fail with probability ` +
      `2^-${bits.toFixed(1)}, and a failure tells of the secret. The limit is 2^-${SECURITY_BITS}. Widen the sine.`,
  );
}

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
