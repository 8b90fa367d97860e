// Nobody sees the values, so the circuit checks their ranges itself. A check is never negative, is at most 1 in every slot
// when all is well, and is large when it is not. docs/how-a-model-runs.md argues why none can wrap around unnoticed.
import type { Stack, CircuitEvaluator } from '../../he/evaluator.js';
import { dropTo, multiply } from '../../he/operations.js';
import { expandSeed } from '../../he/random.js';

export type CheckKind = 'interval' | 'size';

/** Only steep checks are ever `waiting` for their last squarings. */
export type Checks<C> = Partial<Record<CheckKind | 'waiting', readonly C[]>>;

/** How checks join in one alarm, which rings when their mean passes `room`. */
export interface CheckPooling {
  /** Quiet checks hide a loud one, so this is the most that join. */
  readonly capacity: number;
  /** A little above 1, for noise. */
  readonly room: number;
}

/** After a polynomial's largest giant step, these give a check of twice the polynomial's degree, at level 1 or above. */
export const SQUARINGS_AFTER_GIANT = 2;

/** From so many squarings on, no more checks join. */
export const SHARPEST_POOLING = 6;

/** For a check of degree 2^squarings. A blunt one stays alone, so that none lets pass more than 1% beyond its interval. */
export function intervalPooling(squarings: number): CheckPooling {
  if (squarings <= 3) return { capacity: 1, room: 1 + 1 / 64 };
  return { capacity: squarings < SHARPEST_POOLING ? 2 ** (squarings - 3) : 16, room: 1.25 };
}

/** The half-width, as a multiple of the interval's, beyond which the alarm of a polynomial of this depth surely rings. */
export function reachOf(depth: number): number {
  const squarings = depth - 1 + SQUARINGS_AFTER_GIANT;
  const { capacity, room } = intervalPooling(squarings);
  return Math.cosh(Math.acosh(2 * capacity * room - 1) / 2 ** squarings);
}

/** (C_n(u) + 2) / 4 for n = 2^squarings, which explodes once u leaves [−2, 2]. Level 1 has room for 2^48 times its size. */
export function intervalCheck<C extends Stack>(ev: CircuitEvaluator<C>, u: C, squarings: number): C {
  return ev.scope(() => {
    let power = dropTo(u, squarings + 1);
    while (power.level > 1) power = ev.scope(() => multiply(ev, power, power, power.level - 1, -2), power);
    // The squarings have moved the scale by 2^-9 at most, which `room` covers.
    const target = { level: 1, scale: ev.params.scale };
    const sum = ev.sum({ terms: [[{ ...power, scale: target.scale }, 1]], constant: 2 }, target);
    return { ...sum, scale: 4 * target.scale };
  });
}

/** A size check ends at level 0, where this scale makes it wrap around at 1024. */
const SIZE_SCALE = 2 ** 40;
/** As a share of the bound. */
const DITHER = 1 / 8;
const SIZE_ROOM = 1.1 * (1 + DITHER) ** 2;

/** Four checks surely ring at 2.5 times their bound, and one alone at 1.31 times. */
export const sizePooling = (alone: boolean): CheckPooling => ({ capacity: alone ? 1 : 4, room: SIZE_ROOM });

/** The multiple of its bound at which a value surely rings. */
export const sizeReach = (alone: boolean): number => (alone ? 1.31 : 2.5);

/** Below this, a value's square drowns in the noise of a rescaling, and a bootstrap's first matrix overflows. */
const LEAST_SCALED = 2 ** 35;

/** A small difference of large values has their low scale. Raising it is free. */
export function raised<C extends Stack>(ev: CircuitEvaluator<C>, x: C, bound: number): C {
  if (x.scale * bound >= LEAST_SCALED) return x;
  const scale = x.scale * 2 ** Math.ceil(Math.log2((16 * LEAST_SCALED) / (x.scale * bound)));
  return ev.sum({ terms: [[x, 1]] }, { level: x.level, scale });
}

function randomSigns(count: number, stream: number, size: number): Float64Array {
  const bytes = expandSeed(new Uint8Array(32), stream, 1, count);
  const signs = new Float64Array(count);
  for (let i = 0; i < count; i++) signs[i] = (2 * (bytes[i] & 1) - 1) * size;
  return signs;
}

/** x ± size, by public signs that differ from slot to slot, and with `stream`. */
export function dithered<C extends Stack>(ev: CircuitEvaluator<C>, x: C, size: number, stream: number): C {
  const dither = ev.encode(() => randomSigns(ev.params.slots, stream, size), x, 1);
  return ev.sum({ terms: [x, dither].map((term) => [term, 1] as const) }, x);
}

/**
 * (x / bound ± dither)², since a bootstrap's sine would wrap a large value around unnoticed. The signs differ from slot
 * to slot, and with `stream` from check to check. Without them, equal slots would all wrap around to the same small value.
 */
export function sizeCheck<C extends Stack>(ev: CircuitEvaluator<C>, x: C, bound: number, stream: number): C {
  return ev.scope(() => {
    const moved = dithered(ev, raised(ev, dropTo(x, 1), bound), DITHER * bound, stream);
    const square = multiply(ev, moved, moved, 0);
    const factor = Math.ceil(SIZE_SCALE / (square.scale * bound ** 2));
    return ev.sum({ terms: [[{ ...square, scale: SIZE_SCALE }, factor]] }, { level: 0, scale: SIZE_SCALE });
  });
}
