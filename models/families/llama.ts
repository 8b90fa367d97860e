// LLaMA (Touvron et al., 2023, section 2.2): RMSNorm before each half of a layer, rotary positions and SwiGLU.
// From Llama 2 on, several heads may share their keys and values.
import { z } from 'zod';
import { SILU } from '../blocks/activations.js';
import type { Blocks, States } from '../blocks/blocks.js';
import { sizes, type ConfigFile } from '../blocks/config-file.js';
import type { Dimensions, Family } from '../blocks/family.js';
import { readRopeFrequencies } from '../blocks/rope.js';
import { readWindow } from '../blocks/window.js';

export interface LlamaConfig extends Dimensions {
  readonly kvHeads: number;
  /** Of the gate and up projections. */
  readonly hidden: number;
  /** Added to the mean square in every RMSNorm. */
  readonly epsilon: number;
  readonly ropeFrequencies: readonly number[];
  readonly tiedHead: boolean;
  readonly qkvBias?: boolean;
  readonly outputBias?: boolean;
  readonly mlpBias?: boolean;
  readonly slidingWindow?: number;
}

/** What a relative does to its queries and keys before they are turned. */
export type HeadStep = (x: States, which: 'q' | 'k') => States;

function selfAttention(b: Blocks, x: States, c: LlamaConfig, headStep: HeadStep): States {
  const heads = [c.heads, c.headDim];
  const shared = { bias: c.qkvBias, sharedHeads: c.kvHeads };
  const turned = (projected: States, which: 'q' | 'k'): States => b.rope(headStep(projected, which), c.ropeFrequencies);

  const keys = b.cache('keys', turned(b.linear(x, 'self_attn.k_proj', heads, shared), 'k'));
  const values = b.cache('values', b.linear(x, 'self_attn.v_proj', heads, shared));
  const queries = turned(b.linear(x, 'self_attn.q_proj', heads, { bias: c.qkvBias }), 'q');
  const attended = b.attention(queries, keys, values, 'self_attn', c.slidingWindow);
  return b.linear(attended, 'self_attn.o_proj', [c.width], { bias: c.outputBias });
}

function swiglu(b: Blocks, x: States, { width, hidden, mlpBias: bias }: LlamaConfig): States {
  const gate = b.activate(b.linear(x, 'mlp.gate_proj', [hidden], { bias }), SILU);
  const up = b.linear(x, 'mlp.up_proj', [hidden], { bias });
  return b.linear(b.multiply(gate, up, 'mlp'), 'mlp.down_proj', [width], { bias });
}

export function layer(b: Blocks, x: States, c: LlamaConfig, headStep: HeadStep = (heads) => heads): States {
  const attended = selfAttention(b, b.rmsNorm(x, 'input_layernorm', c.epsilon), c, headStep);
  const middle = b.add(x, attended, 'middle');
  return b.add(middle, swiglu(b, b.rmsNorm(middle, 'post_attention_layernorm', c.epsilon), c), 'output');
}

export function languageHead(b: Blocks, x: States, c: LlamaConfig): States {
  return b.linear(b.rmsNorm(x, 'model.norm', c.epsilon), 'lm_head', [c.vocabulary], { tied: c.tiedHead });
}

const fieldsSchema = z.object({
  vocab_size: sizes.vocabulary,
  hidden_size: sizes.width,
  intermediate_size: sizes.hidden,
  num_hidden_layers: sizes.layers,
  num_attention_heads: sizes.heads,
  num_key_value_heads: sizes.heads.nullish(),
  head_dim: sizes.headDim.nullish(),
  max_position_embeddings: sizes.positions,
  rms_norm_eps: z.number().nonnegative().default(1e-6),
  tie_word_embeddings: z.boolean().nullish(),
});

/** The fields that LLaMA's relatives have too, each with defaults of its own. */
export function readSharedFields(file: ConfigFile, defaults: object): LlamaConfig {
  const fields = file.read(fieldsSchema, defaults);
  file.allowOnly({ hidden_act: ['silu', 'swish'], hidden_activation: ['silu', 'swish'] });
  const heads = fields.num_attention_heads;
  const kvHeads = fields.num_key_value_heads ?? heads;
  if (heads % kvHeads) {
    throw file.damaged(`num_key_value_heads = ${kvHeads} does not divide num_attention_heads = ${heads}`);
  }
  const dimensions = {
    vocabulary: fields.vocab_size,
    width: fields.hidden_size,
    layers: fields.num_hidden_layers,
    heads,
    headDim: fields.head_dim ?? Math.floor(fields.hidden_size / heads),
    context: fields.max_position_embeddings,
  };
  return {
    ...dimensions,
    kvHeads,
    hidden: fields.intermediate_size,
    epsilon: fields.rms_norm_eps,
    ropeFrequencies: readRopeFrequencies(file, dimensions),
    tiedHead: fields.tie_word_embeddings ?? false,
  };
}

const biasesSchema = z.object({ attention_bias: z.boolean().nullish(), mlp_bias: z.boolean().nullish() });

function configure(file: ConfigFile): LlamaConfig {
  const config = readSharedFields(file, { max_position_embeddings: 2048 });
  // Implementations disagree on whether a llama heeds the field.
  const window = readWindow(file, config);
  if (window) throw file.unsupported('sliding_window', window, 'Remove it, or make the model_type mistral');
  const { attention_bias, mlp_bias } = file.read(biasesSchema);
  return { ...config, qkvBias: !!attention_bias, outputBias: !!attention_bias, mlpBias: !!mlp_bias };
}

export const llama: Family<LlamaConfig> = {
  causal: true,
  base: 'model',
  layerList: 'model.layers',
  ignored: /\.rotary_emb\.inv_freq$/,
  configure,
  embed: (lookUp, token, _, c) => lookUp('model.embed_tokens.weight', c.vocabulary, token),
  layer,
  heads: { LlamaForCausalLM: languageHead },
};
