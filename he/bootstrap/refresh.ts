// Bootstraps that return the values themselves: an arcsine undoes the sine.
import type { BootstrapRequest, Stack, CircuitEvaluator } from '../evaluator.js';
import { add, dropTo, reinterpret } from '../operations.js';
import { pendingPolynomial } from '../polynomial/chebyshev.js';
import { interpolate } from '../polynomial/minimax.js';
import { bootstrapGroups } from './groups.js';
import { bootstrapInputLevel } from './layout.js';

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

function measured([low, high]: RefreshRequest['range']): Record<'middle' | 'radius', number> {
  return { middle: (low + high) / 2, radius: (high - low) / 2 };
}

/** amplitude · sin(x / amplitude) of each, with the range mapped to ±REACH. */
function sinesOf<C extends Stack>(ev: CircuitEvaluator<C>, cs: readonly C[], request: RefreshRequest): C[] {
  const { slots, sharesKeys, level, range } = request;
  const { middle, radius } = measured(range);
  const centered = (c: C): C => {
    const lowest = dropTo(c, bootstrapInputLevel(slots));
    return reinterpret(ev.sum({ terms: [[c, 1]], constant: -middle }, lowest), REACH / radius);
  };
  const target = { level: level + REFRESH_DEPTH, scale: ev.params.scale };
  return ev.scope(() =>
    ev.bootstrapAll(cs.map(centered), { slots, sharesKeys, amplitude: REFRESH_AMPLITUDE, ...target }),
  );
}

/** Pending: gain times the value whose sine this is. */
function straightened<C extends Stack>(
  ev: CircuitEvaluator<C>,
  sine: C,
  { level, range }: RefreshRequest,
  gain: number,
  scale: number,
): C {
  const { middle, radius } = measured(range);
  const coefficients = ARCSINE.map((coefficient, k) => gain * (radius * coefficient + (k === 0 ? middle : 0)));
  return pendingPolynomial(ev, sine, coefficients, { level, scale });
}

/** The same values at a higher level, and by default at the default scale. */
export function refresh<C extends Stack>(
  ev: CircuitEvaluator<C>,
  cs: readonly C[],
  request: RefreshRequest,
  scale = ev.params.scale,
): C[] {
  return sinesOf(ev, cs, request).map((sine) =>
    ev.scope(() => ev.rescale(straightened(ev, sine, request, 1, scale)), sine),
  );
}

/**
 * Refreshes twice, the second time the magnified error of the first (META-BTS: Bae, Cheon, Cho, Kim and Kim, CCS 2022).
 * A few roundings are all that is left. It frees the inputs.
 */
export function refreshPrecisely<C extends Stack>(
  ev: CircuitEvaluator<C>,
  inputs: readonly C[],
  request: RefreshRequest,
): C[] {
  const { radius } = measured(request.range);
  const gain = 2 ** SURE_BITS;
  const second: RefreshRequest = { ...request, range: [-radius, radius] };
  const twice = (cs: readonly C[]): C[] => {
    // The second bootstrap sees real parts only, so the first one's imaginary noise is cancelled here.
    const rough = sinesOf(ev, cs, request).map((sine, i) =>
      ev.scope(
        () => ev.sumSlots(straightened(ev, sine, request, 1 / 2, cs[i].scale), ev.params.slots, true, true),
        sine,
      ),
    );
    const errors = cs.map((c, i) => {
      const terms = [[c, gain] as const, [rough[i], -gain] as const];
      return ev.sum({ terms }, { level: Math.min(c.level, rough[i].level), scale: c.scale });
    });
    return sinesOf(ev, errors, second).map((sine, i) =>
      add(ev, rough[i], ev.rescale(straightened(ev, sine, second, 1 / gain, cs[i].scale))),
    );
  };
  return bootstrapGroups(ev.params, inputs, request.slots).flatMap((group) => ev.scope(() => twice(group), group));
}
