// Some tokens' values are hundreds of times as large as others'. That is the rule at position 0, and in many models it
// recurs at an end-of-text token, or in a text that repeats one token. A norm that meets both kinds evens its rows out
// first. A row's size changes slowly from layer to layer, so most such norms can do that with an earlier norm's factor.
import type { Constant } from '../../tensor/constant.js';
import { Tensor, type Operations } from '../../tensor/operations.js';
import type { Shaped } from '../../tensor/primitives.js';
import { contrastOf, hull, type Ranges } from '../../tensor/ranges.js';
import type { ModelConfig } from '../files/config.js';

/** How a norm evens out its rows: not at all, by a rough root of its own, or by the factor of an earlier norm. */
export type Evening = 'none' | 'rough' | 'reused';

/** A bootstrap errs by about 2^-19 of the largest value, so up to this contrast the smallest row keeps 12 bits. */
const MAX_CONTRAST = 100;
/** Past this ratio of mean squares, and with its margins, an exact root would need a degree above 511. */
const MAX_RATIO = 2000;
/** The squares of 0.6 and 1.4 are within the margin that any norm's range gets. */
const ROUGH_ERROR = 0.4;
/** Evening out leaves epsilon aside, which must be this small beside every mean square. */
const NEGLIGIBLE = 2 ** -15;

/**
 * How far an earlier factor may leave the rows' mean squares apart, the largest over the smallest. With its margins the
 * exact root then has degree 31 at most. A rough root takes a bootstrap and eight levels, so it pays only beyond that.
 */
const MAX_DRIFT = 5;

/**
 * Attention changes a row's size little, and unlike text went 1.3 times past what calibration saw of that change. So a
 * layer's second norm has as much room with this margin as others have with theirs, and its root takes a level less.
 */
export const SAME_LAYER_MARGIN = 2;

export interface Normed<V extends Shaped> {
  readonly rows: Tensor<V>;
  /** The inverse root mean square of each row of the input, if the norm evened them out. */
  readonly factor?: Tensor<V>;
}

export function norm<V extends Shaped>(
  t: Operations<V>,
  { epsilon }: ModelConfig,
  x: Tensor<V>,
  gain: Constant,
  evening: Evening = 'none',
  earlier?: { readonly factor?: Tensor<V>; readonly margin?: number },
): Normed<V> {
  if (evening === 'none') return { rows: t.rmsNorm(x, gain, epsilon) };
  const { factor: rough = t.roughFactor(x, ROUGH_ERROR), margin } = evening === 'reused' ? earlier! : {};
  const rows = t.rmsNorm(t.multiply(x, rough, 'evened'), gain, 0, 'rmsNorm', margin);
  return { rows, factor: t.multiply(rough, new Tensor(rows.factor!), 'factor') };
}

/** The key of the range of a layer's input, or of the head's. */
export const STATE = 'state';
/** That of the factor which a layer takes from the one before. */
export const FACTOR = 'earlier factor';

/** The keys of the ranges of the residual stream: at the norms' inputs, and at the layer's end. */
const NORM_INPUTS = [STATE, 'middle 1'];
const LAYER_OUTPUT = 'output 1';
/** Those of the sums that the norms' exact roots take. */
const NORM_SUMS = ['squares 2', 'squares 4'];

/** Whether each of a stage's norms must even out its rows, in their order. */
function evenedBy({ epsilon }: ModelConfig, ranges: Ranges): boolean[] {
  return NORM_INPUTS.filter((key) => key in ranges).map((key) => {
    const [least, most] = ranges[key][1];
    const unlike = (most / least) ** 2 > MAX_RATIO || contrastOf(ranges[key]) > MAX_CONTRAST;
    return unlike && epsilon < NEGLIGIBLE * least ** 2;
  });
}

/** What calibration chose for each norm, as the keys that it recorded tell. */
export function eveningOf(config: ModelConfig, ranges: Ranges): Evening[] {
  let roots = 0;
  return evenedBy(config, ranges).map((evened, i) => {
    if (!evened) return 'none';
    if (i === 0 ? FACTOR in ranges : !(`rough root ${roots + 1}` in ranges)) return 'reused';
    roots++;
    return 'rough';
  });
}

/**
 * What each norm should do, given the ranges of a pass that `tried` something. `handed` says whether the stage gets a factor.
 * A norm that has drifted too far keeps its rough root from then on, so a few passes settle it.
 */
export function nextEvening(
  config: ModelConfig,
  ranges: Ranges,
  tried: readonly Evening[],
  handed: boolean,
): Evening[] {
  const evened = evenedBy(config, ranges);
  return evened.map((is, i) => {
    if (!is) return 'none';
    if (tried[i] === 'rough' || !(i === 0 ? handed : evened[0])) return 'rough';
    const [least, most] = ranges[NORM_SUMS[i]][0];
    return tried[i] === 'reused' && most > MAX_DRIFT * least ? 'rough' : 'reused';
  });
}

/** A first try for a stage: its norms even out if those before did, and with an earlier factor wherever there is one. */
export function firstEvening(before: readonly Evening[], handed: boolean): Evening[] {
  if ((before.at(-1) ?? 'none') === 'none') return [];
  return [handed ? 'reused' : 'rough', 'reused'];
}

/**
 * Between norms that even out, the residual stream is never bootstrapped, so it has no level to spend on a change of
 * scale. This gives each such stretch one range, and so one scale.
 */
export function shareResidualRanges(config: ModelConfig, stages: readonly Ranges[]): void {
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
