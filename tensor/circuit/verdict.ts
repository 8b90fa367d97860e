// The key holder's reading of a circuit's alarms.
import type { Target } from '../../he/evaluator.js';
import { looksUniform } from '../../he/keys/decrypt.js';
import type { Params } from '../../he/params.js';
import { THRESHOLD } from './alarms.js';

/** A result's ciphertext, which is decrypted only when it is needed. */
export interface Sealed extends Target {
  slots(): Float64Array;
}

/** Checks are never negative, but for their noise. */
const FLOOR = -THRESHOLD / 5;

export const rings = (slots: Float64Array): boolean => slots.some((value) => !(value >= FLOOR && value <= THRESHOLD));

export const isNoise = (params: Params, sealed: Sealed): boolean => looksUniform(params, sealed, sealed.slots());

export interface Ringing {
  /** Whatever follows a value out of range is wrong too, so the first alarm that rings is the cause. */
  readonly index: number;
  /**
   * A far escape overflows its alarm into noise, and so does damage. Such an escape ruins what is computed from it,
   * so an alarm that is noise all by itself is damaged.
   */
  readonly cause: 'escape' | 'damage' | 'either';
}

/** `resultIsSound` says whether the result, which must depend on the checked value of that alarm, is within its bounds. */
export function firstRinging(
  params: Params,
  alarms: readonly Sealed[],
  resultIsSound: (index: number) => boolean,
): Ringing | undefined {
  const isRinging = (alarm: Sealed): boolean => rings(alarm.slots());
  const index = alarms.findIndex(isRinging);
  if (index < 0) return undefined;
  if (!isNoise(params, alarms[index])) return { index, cause: 'escape' };
  const alone = resultIsSound(index) && !alarms.slice(index + 1).some(isRinging);
  return { index, cause: alone ? 'damage' : 'either' };
}
