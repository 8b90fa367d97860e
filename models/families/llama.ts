// A LLaMa as tensor operations. Tokens are the first axis and the sequences of a batch the second.
import type { Constant } from '../../tensor/constant.js';
import type { Operand, Operations, Tensor } from '../../tensor/operations.js';
import type { Shaped, SmoothFunction } from '../../tensor/primitives.js';
import type { ModelConfig } from '../files/config.js';
import type { HeadWeights, LayerWeights, Projection } from '../blocks/constants.js';
import { norm, SAME_LAYER_MARGIN, type Evening } from '../blocks/norms.js';

export interface Cache<T> {
  readonly keys: T;
  readonly values: T;
}

/** What is public of the tokens in one step: see positions.ts. */
export interface Positions {
  readonly angles: Constant;
  readonly mask: Constant;
}

/** Most of its values are below 1 however wide its range is, so its error is absolute. */
const SILU: SmoothFunction = { name: 'silu', absolute: true, f: (x) => x / (1 + Math.exp(-x)) };

/** What goes from layer to layer. */
export interface Stream<T> {
  readonly x: T;
  /** Of the last norm that took a rough root, while norms even out their rows: see norms.ts. */
  readonly factor?: T;
}

export function layer<V extends Shaped>(
  t: Operations<V>,
  config: ModelConfig,
  w: LayerWeights,
  { angles, mask }: Positions,
  evening: readonly Evening[],
  { x, factor }: Stream<Tensor<V>>,
  earlier?: Cache<Operand<V>>,
): Cache<Tensor<V>> & Stream<Tensor<V>> {
  const project = (input: Tensor<V>, { weights, bias }: Projection, axes = 1): Tensor<V> =>
    t.linear(input, weights, bias, axes);

  const first = norm(t, config, x, w.attentionGain, evening[0], { factor });
  const keys = t.append(earlier?.keys, t.rope(project(first.rows, w.key), angles));
  const values = t.append(earlier?.values, project(first.rows, w.value));
  const attended = t.attention(t.rope(project(first.rows, w.query), angles), keys, values, mask);
  const middle = t.add(x, project(attended, w.output, 2), 1, 'middle');

  const second = norm(t, config, middle, w.feedForwardGain, evening[1], { ...first, margin: SAME_LAYER_MARGIN });
  const hidden = t.multiply(t.apply(project(second.rows, w.gate), SILU, 'silu'), project(second.rows, w.up));
  // Each product with a root takes a level, so a factor that still serves goes on as it came.
  const handed = evening[1] !== 'reused' ? second.factor : evening[0] === 'reused' ? factor : first.factor;
  return { x: t.add(middle, project(hidden, w.down), 1, 'output'), factor: handed, keys, values };
}

export function head<V extends Shaped>(
  t: Operations<V>,
  config: ModelConfig,
  w: HeadWeights,
  evening: readonly Evening[],
  x: Tensor<V>,
): Tensor<V> {
  return t.linear(norm(t, config, x, w.gain, evening[0]).rows, w.weights);
}
