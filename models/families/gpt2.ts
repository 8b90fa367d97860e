// GPT-2 (Radford et al., 2019, section 2.3): learned positions, LayerNorm before each half of a layer, and GELU.
//
// Only LayerNorms read the residual stream, and each first subtracts a row's mean. So here everything that is written
// to the stream has lost its mean already. That changes no logit, and saves each norm a level.
import { z } from 'zod';
import { centered } from '../../he/linear/plain-tensor.js';
import { GELU, TANH_GELU } from '../blocks/activations.js';
import type { Blocks, States } from '../blocks/blocks.js';
import { sizes, type ConfigFile } from '../blocks/config-file.js';
import type { Dimensions, Family, LookUp } from '../blocks/family.js';

const ACTIVATIONS = { gelu_new: TANH_GELU, gelu_fast: TANH_GELU, gelu_pytorch_tanh: TANH_GELU, gelu: GELU };

interface Gpt2Config extends Dimensions {
  readonly hidden: number;
  readonly epsilon: number;
  readonly activation: keyof typeof ACTIVATIONS;
  readonly tiedHead: boolean;
}

const CONV1D = { bias: true, transposed: true };
const CENTERED = { centered: true };

function embed(lookUp: LookUp, token: number, position: number, c: Gpt2Config): Float64Array {
  const ofToken = lookUp('transformer.wte.weight', c.vocabulary, token);
  const ofPosition = lookUp('transformer.wpe.weight', c.context, position);
  return centered(Float64Array.from(ofToken, (value, i) => value + ofPosition[i]));
}

function selfAttention(b: Blocks, x: States, c: Gpt2Config): States {
  const [q, k, v] = b.fusedLinear(x, 'attn.c_attn', ['q', 'k', 'v'], [c.heads, c.headDim], CONV1D);
  const attended = b.attention(q, b.cache('keys', k), b.cache('values', v), 'attn');
  return b.linear(attended, 'attn.c_proj', [c.width], { ...CONV1D, ...CENTERED });
}

function feedForward(b: Blocks, x: States, c: Gpt2Config): States {
  const hidden = b.activate(b.linear(x, 'mlp.c_fc', [c.hidden], CONV1D), ACTIVATIONS[c.activation]);
  return b.linear(hidden, 'mlp.c_proj', [c.width], { ...CONV1D, ...CENTERED });
}

function layer(b: Blocks, x: States, c: Gpt2Config): States {
  const middle = b.add(x, selfAttention(b, b.layerNorm(x, 'ln_1', c.epsilon, CENTERED), c), 'middle');
  return b.add(middle, feedForward(b, b.layerNorm(middle, 'ln_2', c.epsilon, CENTERED), c), 'output');
}

function languageHead(b: Blocks, x: States, c: Gpt2Config): States {
  const normalized = b.layerNorm(x, 'transformer.ln_f', c.epsilon, CENTERED);
  return b.linear(normalized, 'lm_head', [c.vocabulary], { tied: c.tiedHead });
}

const fieldsSchema = z.object({
  vocab_size: sizes.vocabulary.default(50257),
  n_positions: sizes.positions.default(1024),
  n_embd: sizes.width.default(768),
  n_layer: sizes.layers.default(12),
  n_head: sizes.heads.default(12),
  n_inner: sizes.hidden.nullish(),
  activation_function: z.string().default('gelu_new'),
  layer_norm_epsilon: z.number().nonnegative().default(1e-5),
  tie_word_embeddings: z.boolean().default(true),
});

function configure(file: ConfigFile): Gpt2Config {
  const fields = file.read(fieldsSchema);
  file.allowOnly({
    activation_function: Object.keys(ACTIVATIONS),
    scale_attn_weights: [true],
    scale_attn_by_inverse_layer_idx: [false],
    // Python takes these as other names of the same fields.
    num_attention_heads: [fields.n_head],
    max_position_embeddings: [fields.n_positions],
  });
  const { n_embd: width, n_head: heads } = fields;
  if (width % heads) throw file.damaged(`n_head = ${heads} does not divide n_embd = ${width}`);
  return {
    vocabulary: fields.vocab_size,
    width,
    layers: fields.n_layer,
    heads,
    headDim: width / heads,
    context: fields.n_positions,
    hidden: fields.n_inner ?? 4 * width,
    epsilon: fields.layer_norm_epsilon,
    activation: fields.activation_function as Gpt2Config['activation'],
    tiedHead: fields.tie_word_embeddings,
  };
}

export const gpt2: Family<Gpt2Config> = {
  causal: true,
  base: 'transformer',
  layerList: 'transformer.h',
  // Older checkpoints store the causal mask.
  ignored: /\.attn\.(masked_)?bias$/,
  configure,
  embed,
  layer,
  heads: { GPT2LMHeadModel: languageHead },
};
