// The one alarm that a gateway's user gets: the sum of all the steep checks of a call, and a flood of the owner's.
// A loud check is 1 or more in it. docs/gateway.md says what it hides.
import type { Target } from '../../he/evaluator.js';

/** It wraps around at 256. */
export const MERGED_ALARM: Target = { level: 0, scale: 2 ** 42 };

/** The flood stays within this of zero. */
export const FLOOD = 0.3;
/** For noise, and for the scales that squarings have moved. */
const SLACK = 0.05;

/** For the quiet checks of a call together: 180,000 at their largest. */
export const QUIET_ROOM = 1 - 2 * FLOOD - SLACK;

export function mergedAlarmRings(slots: Float64Array): boolean {
  return slots.some((value) => !(value >= -FLOOD - SLACK && value <= FLOOD + QUIET_ROOM));
}
