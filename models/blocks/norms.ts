// Some tokens' values are hundreds of times as large as others'. That is the rule at position 0, and in many models it
// recurs at an end-of-text token, or in a text that repeats one token. A norm that meets both kinds scales its rows to
// like sizes first. A row's size changes slowly from layer to layer, so most can do that with an earlier norm's factor.
import type { Constant } from '../../tensor/constant.js';
import { Factored, type Operations } from '../../tensor/operations.js';
import type { Shaped } from '../../tensor/primitives.js';

/** How a norm scales its rows: not at all, by a rough root of its own, or by the factor of an earlier norm. */
export const ROW_SCALINGS = ['none', 'rough', 'reused'] as const;
export type RowScaling = (typeof ROW_SCALINGS)[number];

/** What calibration chose for each norm of a stage, by its name. One that is absent scales nothing. */
export type Choices = Readonly<Record<string, RowScaling>>;

/** The squares of 0.6 and 1.4 are within the margin that any norm's range gets. */
const ROUGH_ERROR = 0.4;

/**
 * Attention changes a row's size little, and unlike text went 1.3 times past what calibration saw of that change. So a
 * layer's second norm has as much room with this margin as others have with theirs, and its root takes a level less.
 */
export const SAME_LAYER_MARGIN = 2;

export interface NormUse<V> {
  readonly name: string;
  readonly input: V;
  readonly epsilon: number;
}

/** The norms of the residual stream in one stage. A factor is the inverse root mean square of each row. */
export class StreamNorms<V extends Shaped> {
  /** So far, in their order. */
  readonly used: NormUse<V>[] = [];
  /** For the next stage. Each product with a root takes a level, so a factor that still serves goes on as it came. */
  handed?: Factored<V>;
  private latest?: Factored<V>;

  constructor(
    private readonly t: Operations<V>,
    private readonly choices: Choices,
    factor?: Factored<V>,
  ) {
    this.handed = factor;
    this.latest = factor;
  }

  normalize(x: Factored<V>, name: string, gain: Constant, epsilon: number): Factored<V> {
    const { t } = this;
    const scaling = this.choices[name] ?? 'none';
    const margin = scaling === 'reused' && this.used.length > 0 ? SAME_LAYER_MARGIN : undefined;
    this.used.push({ name, input: t.valueOf(x), epsilon });
    if (scaling === 'none') {
      this.handed = undefined;
      this.latest = undefined;
      return t.rmsNorm(x, gain, epsilon);
    }
    const rough = scaling === 'reused' ? this.latest! : t.roughFactor(x, ROUGH_ERROR);
    const rows = t.rmsNorm(t.multiply(x, rough, 'scaled'), gain, 0, margin);
    this.latest = t.multiply(rough, new Factored(rows.factor!), 'factor');
    if (scaling === 'rough') this.handed = this.latest;
    return rows;
  }
}
