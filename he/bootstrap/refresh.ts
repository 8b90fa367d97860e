import type { Ciphertext, Evaluator } from '../evaluator.js';
import { reinterpret } from '../operations.js';
import { evaluatePolynomial } from '../polynomial/chebyshev.js';
import { interpolate } from '../polynomial/minimax.js';

/** The levels that the arcsine takes after a bootstrap. */
export const REFRESH_DEPTH = 3;

/** With a sine of at most 1/3, an arcsine of degree 7 is right to 25 bits. */
export const REFRESH_AMPLITUDE = 6;

const REACH = REFRESH_AMPLITUDE * Math.asin(2 / REFRESH_AMPLITUDE);
const ARCSINE = interpolate((u) => (REFRESH_AMPLITUDE * Math.asin(u / REFRESH_AMPLITUDE)) / REACH, 7);

export interface RefreshRequest {
  readonly slots: number;
  readonly level: number;
  /** Public bounds on the values. The error is a share of their distance. */
  readonly range: readonly [number, number];
}

/** The same values at a higher level and the default scale: a bootstrap, with its sine straightened. */
export function refresh<C extends Ciphertext>(ev: Evaluator<C>, c: C, { slots, level, range }: RefreshRequest): C {
  const { scale } = ev.params;
  const middle = (range[0] + range[1]) / 2;
  const radius = (range[1] - range[0]) / 2;
  return ev.scope(() => {
    const centered = reinterpret(ev.sum({ terms: [[c, 1]], constant: -middle }, c), REACH / radius);
    const request = { slots, amplitude: REFRESH_AMPLITUDE, level: level + REFRESH_DEPTH, scale };
    const coefficients = ARCSINE.map((coefficient, k) => radius * coefficient + (k === 0 ? middle : 0));
    return ev.rescale(
      evaluatePolynomial(ev, ev.rescale(ev.bootstrap(centered, request)), coefficients, { level, scale }),
    );
  });
}
