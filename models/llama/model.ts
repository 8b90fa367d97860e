// A LLaMa as tensor operations. Tokens are the first axis and the sequences of a batch the second.
import type { Constant } from '../../tensor/constant.js';
import type { Operand, Operations, Tensor } from '../../tensor/operations.js';
import type { Shaped, SmoothFunction } from '../../tensor/primitives.js';
import type { LlamaConfig } from './config.js';
import type { HeadWeights, LayerWeights, Projection } from './constants.js';
import { norm, type Evened } from './norms.js';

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

export function layer<V extends Shaped>(
  t: Operations<V>,
  config: LlamaConfig,
  w: LayerWeights,
  { angles, mask }: Positions,
  evened: Evened,
  x: Tensor<V>,
  earlier?: Cache<Operand<V>>,
): Cache<Tensor<V>> & { x: Tensor<V> } {
  const project = (input: Tensor<V>, { weights, bias }: Projection, axes = 1): Tensor<V> =>
    t.linear(input, weights, bias, axes);

  const normed = norm(t, config, x, w.attentionGain, evened[0]);
  const keys = t.append(earlier?.keys, t.rope(project(normed, w.key), angles));
  const values = t.append(earlier?.values, project(normed, w.value));
  const attended = t.attention(t.rope(project(normed, w.query), angles), keys, values, mask);
  const middle = t.add(x, project(attended, w.output, 2), 1, 'middle');

  const inner = norm(t, config, middle, w.feedForwardGain, evened[1]);
  const hidden = t.multiply(t.apply(project(inner, w.gate), SILU, 'silu'), project(inner, w.up));
  return { x: t.add(middle, project(hidden, w.down), 1, 'output'), keys, values };
}

export function head<V extends Shaped>(
  t: Operations<V>,
  config: LlamaConfig,
  w: HeadWeights,
  evened: Evened,
  x: Tensor<V>,
): Tensor<V> {
  return t.linear(norm(t, config, x, w.gain, evened[0]), w.weights);
}
