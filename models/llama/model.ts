// A LLaMa as tensor operations. Tokens are the first axis and the sequences of a batch the second.
import type { Constant } from '../../tensor/constant.js';
import type { Operand, Operations, Tensor } from '../../tensor/operations.js';
import type { Shaped, SmoothFunction } from '../../tensor/primitives.js';
import type { LlamaConfig } from './config.js';
import type { HeadWeights, LayerWeights, Projection } from './constants.js';

export interface Cache<T> {
  readonly keys: T;
  readonly values: T;
}

/** What is public of the tokens in one step: see positions.ts. */
export interface Positions {
  readonly angles: Constant;
  readonly mask: Constant;
}

const SILU: SmoothFunction = { name: 'silu', f: (x) => x / (1 + Math.exp(-x)) };

export function layer<V extends Shaped>(
  t: Operations<V>,
  { epsilon }: LlamaConfig,
  w: LayerWeights,
  { angles, mask }: Positions,
  x: Tensor<V>,
  earlier?: Cache<Operand<V>>,
): Cache<Tensor<V>> & { x: Tensor<V> } {
  const project = (input: Tensor<V>, { weights, bias }: Projection, axes = 1): Tensor<V> =>
    t.linear(input, weights, bias, axes);

  const normed = t.rmsNorm(x, w.attentionGain, epsilon);
  const keys = t.append(earlier?.keys, t.rope(project(normed, w.key), angles));
  const values = t.append(earlier?.values, project(normed, w.value));
  const attended = t.attention(t.rope(project(normed, w.query), angles), keys, values, mask);
  const middle = t.add(x, project(attended, w.output, 2));

  const inner = t.rmsNorm(middle, w.feedForwardGain, epsilon);
  const hidden = t.multiply(t.apply(project(inner, w.gate), SILU, 'silu'), project(inner, w.up));
  return { x: t.add(middle, project(hidden, w.down)), keys, values };
}

export function head<V extends Shaped>(
  t: Operations<V>,
  { epsilon }: LlamaConfig,
  w: HeadWeights,
  x: Tensor<V>,
): Tensor<V> {
  return t.linear(t.rmsNorm(x, w.gain, epsilon), w.weights);
}
