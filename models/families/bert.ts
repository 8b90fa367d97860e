// BERT (Devlin et al., 2019): learned positions and token types, GELU, and a LayerNorm after each half of a layer.
import { z } from 'zod';
import { TANH } from '../blocks/activations.js';
import type { Blocks, States } from '../blocks/blocks.js';
import { sizes, type ConfigFile } from '../blocks/config-file.js';
import { ACTIVATIONS, normalizedSum, readLabels, type EncoderDimensions } from '../blocks/encoder.js';
import type { Family } from '../blocks/family.js';

export type Encoders = Family<EncoderDimensions>;

export const BIASED = { bias: true };
/** For the last product of a branch, as `addAndNorm` needs it. */
export const CENTERED = { bias: true, centered: true };

export function embeddingsOf(base: string): Encoders['embed'] {
  return (lookUp, token, position, c, type) => {
    const first = c.padToken === undefined ? 0 : c.padToken + 1;
    const rows = [
      lookUp(`${base}.embeddings.word_embeddings.weight`, c.vocabulary, token),
      lookUp(`${base}.embeddings.position_embeddings.weight`, first + c.context, first + position),
    ];
    if (c.types > 0) rows.push(lookUp(`${base}.embeddings.token_type_embeddings.weight`, c.types, type));
    return normalizedSum(lookUp, rows, `${base}.embeddings.LayerNorm`, c.epsilon);
  };
}

export function feedForward(b: Blocks, x: States, c: EncoderDimensions): States {
  const hidden = b.activate(b.linear(x, 'intermediate.dense', [c.hidden], BIASED), ACTIVATIONS[c.activation]);
  return b.addAndNorm(x, b.linear(hidden, 'output.dense', [c.width], CENTERED), 'output.LayerNorm', c.epsilon);
}

function layer(b: Blocks, x: States, c: EncoderDimensions): States {
  const project = (name: string): States => b.linear(x, `attention.self.${name}`, [c.heads, c.headDim], BIASED);
  const attended = b.selfAttention(project('query'), project('key'), project('value'), 'attention');
  const branch = b.linear(attended, 'attention.output.dense', [c.width], CENTERED);
  return feedForward(b, b.addAndNorm(x, branch, 'attention.output.LayerNorm', c.epsilon), c);
}

export const lastStates = (_: Blocks, x: States): States => x;

export const classifier = (b: Blocks, x: States, c: EncoderDimensions): States =>
  b.linear(x, 'classifier', [c.labels], BIASED);

function sequenceHead(b: Blocks, first: States, c: EncoderDimensions): States {
  return classifier(b, b.activate(b.linear(first, 'bert.pooler.dense', [c.width], BIASED), TANH), c);
}

const fieldsSchema = z.object({
  vocab_size: sizes.vocabulary.default(30522),
  max_position_embeddings: sizes.positions.default(512),
  type_vocab_size: sizes.vocabulary.default(2),
  hidden_size: sizes.width.default(768),
  intermediate_size: sizes.hidden.default(3072),
  num_hidden_layers: sizes.layers.default(12),
  num_attention_heads: sizes.heads.default(12),
  hidden_act: z.string().default('gelu'),
  layer_norm_eps: z.number().nonnegative().default(1e-12),
});

export function configureBert(file: ConfigFile, defaults: object = {}): EncoderDimensions {
  const fields = file.read(fieldsSchema, defaults);
  file.allowOnly({ hidden_act: Object.keys(ACTIVATIONS), position_embedding_type: ['absolute'], is_decoder: [false] });
  const { hidden_size: width, num_attention_heads: heads } = fields;
  if (width % heads) throw file.damaged(`num_attention_heads = ${heads} does not divide hidden_size = ${width}`);
  return {
    vocabulary: fields.vocab_size,
    width,
    layers: fields.num_hidden_layers,
    heads,
    headDim: width / heads,
    context: fields.max_position_embeddings,
    hidden: fields.intermediate_size,
    epsilon: fields.layer_norm_eps,
    activation: fields.hidden_act as EncoderDimensions['activation'],
    labels: readLabels(file),
    types: fields.type_vocab_size,
  };
}

export const bert: Encoders = {
  causal: false,
  base: 'bert',
  layerList: 'bert.encoder.layer',
  // The heads of pretraining, and constants that older checkpoints store.
  ignored: /^(cls|lm_head)\.|\bpooler\.dense\.|\.(position|token_type)_ids$/,
  configure: configureBert,
  embed: embeddingsOf('bert'),
  layer,
  heads: {
    BertModel: lastStates,
    BertForMaskedLM: lastStates,
    BertForPreTraining: lastStates,
    BertForSequenceClassification: sequenceHead,
    BertForTokenClassification: classifier,
  },
};
