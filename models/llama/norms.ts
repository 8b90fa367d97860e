// Some tokens' values are hundreds of times as large as others'. That is the rule at position 0, and in many models it
// goes on while a text only repeats its first token. A norm that meets both kinds evens its rows out first.
import type { Constant } from '../../tensor/constant.js';
import type { Operations, Tensor } from '../../tensor/operations.js';
import type { Shaped } from '../../tensor/primitives.js';
import { contrastOf, hull, type Ranges } from '../../tensor/ranges.js';
import type { LlamaConfig } from './config.js';

/** Whether each of a stage's norms does, in their order. */
export type Evened = readonly boolean[];

/** A bootstrap errs by about 2^-19 of the largest value, so up to this contrast the smallest row keeps 12 bits. */
const MAX_CONTRAST = 100;
/** Past this ratio of mean squares, and with its margins, an exact root would need a degree above 511. */
const MAX_RATIO = 2000;
/** The squares of 0.6 and 1.4 are within the margin that any norm's range gets. */
const ROUGH_ERROR = 0.4;
/** Evening out leaves epsilon aside, which must be this small beside every mean square. */
const NEGLIGIBLE = 2 ** -15;

export function norm<V extends Shaped>(
  t: Operations<V>,
  { epsilon }: LlamaConfig,
  x: Tensor<V>,
  gain: Constant,
  evened: boolean,
): Tensor<V> {
  return evened ? t.rmsNorm(t.evenOut(x, ROUGH_ERROR), gain, 0) : t.rmsNorm(x, gain, epsilon);
}

/** The key of the range of a layer's input, or of the head's. */
export const STATE = 'state';

/** The keys of the ranges of the residual stream: at the norms' inputs, and at the layer's end. */
const NORM_INPUTS = [STATE, 'middle 1'];
const LAYER_OUTPUT = 'output 1';

export function evenedBy({ epsilon }: LlamaConfig, ranges: Ranges): Evened {
  return NORM_INPUTS.filter((key) => key in ranges).map((key) => {
    const [least, most] = ranges[key][1];
    const unlike = (most / least) ** 2 > MAX_RATIO || contrastOf(ranges[key]) > MAX_CONTRAST;
    return unlike && epsilon < NEGLIGIBLE * least ** 2;
  });
}

/**
 * Between norms that even out, the residual stream is never bootstrapped, so it has no level to spend on a change of
 * scale. This gives each such stretch one range, and so one scale.
 */
export function shareResidualRanges(config: LlamaConfig, stages: readonly Ranges[]): void {
  const stretches: [Ranges, string][][] = [[]];
  stages.forEach((ranges, stage) => {
    evenedBy(config, ranges).forEach((evened, i) => {
      if (!evened) return void stretches.push([]);
      stretches.at(-1)!.push([ranges, NORM_INPUTS[i]]);
      if (i === 0 && stage > 0) stretches.at(-1)!.push([stages[stage - 1], LAYER_OUTPUT]);
    });
  });
  for (const stretch of stretches.filter(({ length }) => length > 0)) {
    const shared = stretch.map(([ranges, key]) => ranges[key][0]).reduce(hull);
    for (const [ranges, key] of stretch) ranges[key] = [shared, ranges[key][1]];
  }
}
