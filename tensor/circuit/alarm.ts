// Nobody sees the values, so the circuit checks their ranges itself. Each check gives slots in [0, 1] when all is well,
// and large ones when it is not. Checks are summed, and the client decrypts their mean. An overflow ruins every slot
// of the sum, which rings as well.
import type { Stack, CircuitEvaluator } from '../../he/evaluator.js';
import { dropTo, multiply, pendingFor } from '../../he/operations.js';

/** At level 0 this leaves room for a sum of 2^9, and keeps the noise below 2^-14. */
const ALARM_SCALE = 2 ** 40;
/** The mean of checks that are all well is at most 1. */
const THRESHOLD = 1.25;
/** C_4d passes 2·16 where C_d, and with it the error of a polynomial of degree d, has not yet doubled. */
const EXTRA_SQUARINGS = 2;

export function rings(slots: Float64Array): boolean {
  return slots.some((value) => !(Math.abs(value) <= THRESHOLD));
}

/** Below this, a value's square drowns in the noise of a rescaling, and a bootstrap's first matrix overflows. */
const LEAST_SCALED = 2 ** 35;

/** A small difference of large values has their low scale. Raising it is free. */
export function raised<C extends Stack>(ev: CircuitEvaluator<C>, x: C, bound: number): C {
  if (x.scale * bound >= LEAST_SCALED) return x;
  const scale = x.scale * 2 ** Math.ceil(Math.log2((16 * LEAST_SCALED) / (x.scale * bound)));
  return ev.sum({ terms: [[x, 1]] }, { level: x.level, scale });
}

/** (x / bound)². A bootstrap's sine would wrap a large value around unnoticed. */
export function sizeCheck<C extends Stack>(ev: CircuitEvaluator<C>, x: C, bound: number): C {
  return ev.scope(() => {
    const large = raised(ev, x, bound);
    const square = multiply(ev, large, large, 0);
    const factor = Math.max(1, Math.round(ALARM_SCALE / (square.scale * bound ** 2)));
    return ev.sum({ terms: [[{ ...square, scale: ALARM_SCALE }, factor]] }, { level: 0, scale: ALARM_SCALE });
  });
}

/** (C_n(u) + 2) / 4 for a high n: within [0, 1] while u is in [−2, 2], and exploding outside. */
export function intervalCheck<C extends Stack>(ev: CircuitEvaluator<C>, u: C, depth: number): C {
  return ev.scope(() => {
    let power = dropTo(u, Math.min(u.level, depth + EXTRA_SQUARINGS + 1));
    while (power.level > 1) power = ev.scope(() => multiply(ev, power, power, power.level - 1, -2), power);
    const sum = { terms: [[power, 1 / 4] as const], constant: 1 / 2 };
    return { ...ev.rescaledSum(sum, pendingFor(ev.params, { level: 0, scale: ALARM_SCALE })), scale: ALARM_SCALE };
  });
}

/** The mean of some checks. */
export function meanOf<C extends Stack>(ev: CircuitEvaluator<C>, checks: readonly C[]): C {
  const sum = ev.sum({ terms: checks.map((check) => [check, 1] as const) }, { level: 0, scale: ALARM_SCALE });
  return { ...sum, scale: ALARM_SCALE * checks.length };
}
