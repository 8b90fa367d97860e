// Everyday arithmetic over any evaluator.
import { checkLevel, type Stack, type CircuitEvaluator, type Target } from './evaluator.js';
import { primeAt, type Params } from './params.js';

/** Where a pending result must stand for a rescaling to meet the target. */
export function pendingFor(params: Params, { level, scale }: Target): Target {
  return { level: level + 1, scale: scale * primeAt(params, level + 1) };
}

/** The same ciphertext with fewer primes. It costs nothing. */
export function dropTo<C extends Stack>(c: C, level: number): C {
  checkLevel(c, level);
  return { ...c, level };
}

/** Multiplies by a positive constant by reading the ciphertext at another scale. It costs nothing. */
export function reinterpret<C extends Stack>(c: C, gain: number): C {
  return { ...c, scale: c.scale / gain };
}

/** a·b + constant, pending. Its rescaling stands at `level`. */
export function product<C extends Stack>(ev: CircuitEvaluator<C>, a: C, b: C, level: number, constant = 0): C {
  return ev.sum({ products: [[a, b]], constant }, { level: level + 1, scale: a.scale * b.scale });
}

export function multiply<C extends Stack>(
  ev: CircuitEvaluator<C>,
  a: C,
  b: C,
  level = Math.min(a.level, b.level) - 1,
  constant = 0,
): C {
  return ev.rescaledSum({ products: [[a, b]], constant }, { level: level + 1, scale: a.scale * b.scale });
}

export function squareTimes<C extends Stack>(ev: CircuitEvaluator<C>, c: C, times: number): C {
  return ev.scope(() => {
    let power = c;
    for (let i = 0; i < times; i++) power = ev.scope(() => multiply(ev, power, power), power);
    return power;
  });
}

export function add<C extends Stack>(ev: CircuitEvaluator<C>, a: C, b: C): C {
  const terms = [a, b].map((term) => [term, 1] as const);
  return ev.sum({ terms }, { level: Math.min(a.level, b.level), scale: a.scale });
}

/**
 * gain·c + offset at `level`. With a level to spend, the result has the default scale. Without one, c is multiplied by
 * the nearest integer that would give that scale, and the scale takes up the rest.
 */
export function affine<C extends Stack>(ev: CircuitEvaluator<C>, c: C, gain: number, offset: number, level: number): C {
  const { params } = ev;
  const sum = { terms: [[c, gain] as const], constant: offset };
  if (c.level > level) return ev.rescaledSum(sum, pendingFor(params, { level, scale: params.scale }));
  const integer = Math.max(1, Math.round((Math.abs(gain) * params.scale) / c.scale));
  return ev.sum(sum, { level, scale: (c.scale * integer) / Math.abs(gain) });
}
