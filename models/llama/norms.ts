// Some tokens' values are hundreds of times as large as others'. That is the rule at position 0, and in many models it
// goes on while a text only repeats its first token. A norm that meets both kinds evens its rows out first.
import type { Constant } from '../../tensor/constant.js';
import type { Operations, Tensor } from '../../tensor/operations.js';
import type { Shaped } from '../../tensor/primitives.js';
import type { Ranges } from '../../tensor/ranges.js';
import type { LlamaConfig } from './config.js';

/** Whether each of a stage's norms does, in their order. */
export type Evened = readonly boolean[];

/** A bootstrap errs by 2^-19 of its bound, so up to this contrast the smallest row keeps 8 bits in each channel. */
export const MAX_CONTRAST = 2 ** 10;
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

/** The keys of the ranges of the norms' inputs. */
const NORM_INPUTS = [STATE, 'middle 1'];

export function evenedBy({ width, epsilon }: LlamaConfig, ranges: Ranges): Evened {
  return NORM_INPUTS.filter((key) => key in ranges).map((key) => {
    const [least, most] = ranges[key][1];
    const ratio = (most / least) ** 2;
    // The largest value is at most √width times its row's root mean square.
    return (ratio > MAX_RATIO || Math.sqrt(width * ratio) > MAX_CONTRAST) && epsilon < NEGLIGIBLE * least ** 2;
  });
}
