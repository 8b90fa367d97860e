// The levels at which values pass from stage to stage, and from step to step.
import { bootstrapInputLevel } from '../../he/bootstrap/layout.js';
import { sharedSize, type FewSizes } from '../../he/bootstrap/shared-keys.js';
import type { Params } from '../../he/params.js';
import { logSlotsOf, periodOf, rowMajor } from '../../tensor/packing/layout.js';
import { withAxis, type Shape } from '../../tensor/shape.js';

/** Scores take a product and a move from the keys, and must then still have the three levels that a bootstrap may need. */
export const CACHE_LEVEL = 5;

export interface StreamLevels {
  /** The next stage starts with a bootstrap, so the state ends as low as that allows. */
  readonly state: number;
  /**
   * Rows are scaled before that bootstrap, and the head takes the last token before that. A state that is never
   * bootstrapped must have this level all along.
   */
  readonly scaledState: number;
  /** A layer's second norm takes the factor times the first one's root. */
  readonly factor: number;
}

/** For a stream of [tokens, sequences, width]. */
export function streamLevels(params: Params, shape: Shape, fewSizes: FewSizes): StreamLevels {
  const bootstrapLevel = (rows: Shape): number =>
    bootstrapInputLevel(sharedSize(params, periodOf(logSlotsOf(params), rowMajor(rows).bits.flat()), fewSizes), true);
  const state = bootstrapLevel(shape);
  const sliced = shape[0] > 1 ? bootstrapLevel(withAxis(shape, 0, 1)) + 1 : 0;
  const scaledState = Math.max(state, sliced) + 1;
  return { state, scaledState, factor: scaledState + 1 };
}
