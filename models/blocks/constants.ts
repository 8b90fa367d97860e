// A model's weights as the constants of tensor operations.
import { lazy } from '../../support/lazy.js';
import type { Constant, Floats } from '../../tensor/constant.js';
import type { Shape } from '../../tensor/shape.js';
import type { ModelConfig } from '../files/config.js';
import { HEAD, type Weights } from '../files/weights.js';

export interface Projection {
  readonly weights: Constant;
  readonly bias?: Constant;
}

export type LayerWeights = Record<'attentionGain' | 'feedForwardGain', Constant> &
  Record<'query' | 'key' | 'value' | 'output' | 'gate' | 'up' | 'down', Projection>;

export type HeadWeights = Record<'gain' | 'weights', Constant>;

export interface WeightSource {
  /** Tells one model's encoded weights from another's. */
  readonly digest: string;
  readonly config: ModelConfig;
  /** A client has none, and needs none to know the circuit. */
  readonly weights?: Weights;
}

function constant(
  { digest, weights }: WeightSource,
  name: string,
  shape: Shape,
  arrange = (all: Floats) => all,
): Constant {
  return { shape, name: `${digest} ${name}`, read: lazy(() => arrange(weights!.read(name))) };
}

export function layerWeights(source: WeightSource, layer: number): LayerWeights {
  const { width, hidden, heads, kvHeads, headDim, qkvBias, outputBias, mlpBias } = source.config;
  const prefix = `model.layers.${layer}`;
  /** Each head gets its own copy of the keys and values that it shares: their slots would be there in any case. */
  const forEachHead = (shared: Floats): Floats => {
    const size = shared.length / kvHeads;
    const all = new Float32Array(size * heads);
    for (let h = 0; h < heads; h++) {
      const first = Math.floor((h * kvHeads) / heads) * size;
      all.set(shared.subarray(first, first + size), h * size);
    }
    return all;
  };
  const projection = (
    name: string,
    to: Shape,
    from: Shape,
    biased: boolean,
    arrange?: typeof forEachHead,
  ): Projection => ({
    weights: constant(source, `${prefix}.${name}.weight`, [...to, ...from], arrange),
    bias: biased ? constant(source, `${prefix}.${name}.bias`, to, arrange) : undefined,
  });
  return {
    attentionGain: constant(source, `${prefix}.input_layernorm.weight`, [width]),
    query: projection('self_attn.q_proj', [heads, headDim], [width], qkvBias),
    key: projection('self_attn.k_proj', [heads, headDim], [width], qkvBias, forEachHead),
    value: projection('self_attn.v_proj', [heads, headDim], [width], qkvBias, forEachHead),
    output: projection('self_attn.o_proj', [width], [heads, headDim], outputBias),
    feedForwardGain: constant(source, `${prefix}.post_attention_layernorm.weight`, [width]),
    gate: projection('mlp.gate_proj', [hidden], [width], mlpBias),
    up: projection('mlp.up_proj', [hidden], [width], mlpBias),
    down: projection('mlp.down_proj', [width], [hidden], mlpBias),
  };
}

export function headWeights(source: WeightSource): HeadWeights {
  const { vocabulary, width } = source.config;
  return { gain: constant(source, 'model.norm.weight', [width]), weights: constant(source, HEAD, [vocabulary, width]) };
}
