// Bootstraps that return the values themselves: an arcsine undoes the sine.
import type { BootstrapRequest, Stack, CircuitEvaluator } from '../evaluator.js';
import { add, reinterpret } from '../operations.js';
import { pendingPolynomial } from '../polynomial/chebyshev.js';
import { interpolate } from '../polynomial/minimax.js';

/** The levels that the arcsine takes after a bootstrap. */
export const REFRESH_DEPTH = 3;

/** With a sine of at most 1/3, an arcsine of degree 7 is right to 25 bits. */
const REFRESH_AMPLITUDE = 6;

/** The value whose result, amplitude · sin(x / amplitude), is 2: the end of the polynomial's interval. */
const REACH = REFRESH_AMPLITUDE * Math.asin(2 / REFRESH_AMPLITUDE);
const ARCSINE = interpolate((u) => (REFRESH_AMPLITUDE * Math.asin(u / REFRESH_AMPLITUDE)) / REACH, 7);

export interface RefreshRequest extends Pick<BootstrapRequest, 'sharesKeys'> {
  readonly slots: number;
  readonly level: number;
  /** Public bounds on the values. The error is a share of their distance. */
  readonly range: readonly [number, number];
}

/** A first refresh is sure to be right to this many bits of its range: `bootstrapError` gives 18 at n16, less a margin. */
const SURE_BITS = 13;

/** Pending: gain · c, with the bootstrap's sine straightened. */
function straightened<C extends Stack>(
  ev: CircuitEvaluator<C>,
  c: C,
  request: RefreshRequest,
  gain: number,
  scale: number,
): C {
  const { level, range } = request;
  const middle = (range[0] + range[1]) / 2;
  const radius = (range[1] - range[0]) / 2;
  return ev.scope(() => {
    const centered = reinterpret(ev.sum({ terms: [[c, 1]], constant: -middle }, c), REACH / radius);
    const bootstrap = {
      ...request,
      amplitude: REFRESH_AMPLITUDE,
      level: level + REFRESH_DEPTH,
      scale: ev.params.scale,
    };
    const coefficients = ARCSINE.map((coefficient, k) => gain * (radius * coefficient + (k === 0 ? middle : 0)));
    return pendingPolynomial(ev, ev.rescale(ev.bootstrap(centered, bootstrap)), coefficients, { level, scale });
  });
}

/** The same values at a higher level, and by default at the default scale. */
export function refresh<C extends Stack>(
  ev: CircuitEvaluator<C>,
  c: C,
  request: RefreshRequest,
  scale = ev.params.scale,
): C {
  return ev.scope(() => ev.rescale(straightened(ev, c, request, 1, scale)));
}

/**
 * Refreshes twice, the second time the magnified error of the first (META-BTS: Bae, Cheon, Cho, Kim and Kim, CCS 2022).
 * A few roundings are all that is left.
 */
export function refreshPrecisely<C extends Stack>(ev: CircuitEvaluator<C>, c: C, request: RefreshRequest): C {
  const radius = (request.range[1] - request.range[0]) / 2;
  const gain = 2 ** SURE_BITS;
  return ev.scope(() => {
    // The second bootstrap sees real parts only, so the first one's imaginary noise is cancelled here.
    const rough = ev.sumSlots(straightened(ev, c, request, 1 / 2, c.scale), ev.params.slots, true, true);
    const terms = [[c, gain] as const, [rough, -gain] as const];
    const error = ev.sum({ terms }, { level: Math.min(c.level, rough.level), scale: c.scale });
    return add(
      ev,
      rough,
      ev.rescale(straightened(ev, error, { ...request, range: [-radius, radius] }, 1 / gain, c.scale)),
    );
  });
}
