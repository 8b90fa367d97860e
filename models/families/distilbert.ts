// DistilBERT (Sanh et al., 2019): BERT under other names, without token types, and with a ReLU in its classifier.
import { z } from 'zod';
import type { Blocks, States } from '../blocks/blocks.js';
import { sizes, type ConfigFile } from '../blocks/config-file.js';
import { ACTIVATIONS, readLabels, type EncoderDimensions } from '../blocks/encoder.js';
import { BIASED, CENTERED, classifier, embeddingsOf, type Encoders, lastStates } from './bert.js';

function layer(b: Blocks, x: States, c: EncoderDimensions): States {
  const project = (name: string): States => b.linear(x, `attention.${name}_lin`, [c.heads, c.headDim], BIASED);
  const attended = b.selfAttention(project('q'), project('k'), project('v'), 'attention');
  const branch = b.linear(attended, 'attention.out_lin', [c.width], CENTERED);
  const middle = b.addAndNorm(x, branch, 'sa_layer_norm', c.epsilon);
  const hidden = b.activate(b.linear(middle, 'ffn.lin1', [c.hidden], BIASED), ACTIVATIONS[c.activation]);
  return b.addAndNorm(middle, b.linear(hidden, 'ffn.lin2', [c.width], CENTERED), 'output_layer_norm', c.epsilon);
}

function sequenceHead(b: Blocks, first: States, c: EncoderDimensions): States {
  return classifier(b, b.relu(b.linear(first, 'pre_classifier', [c.width], BIASED)), c);
}

const fieldsSchema = z.object({
  vocab_size: sizes.vocabulary.default(30522),
  max_position_embeddings: sizes.positions.default(512),
  dim: sizes.width.default(768),
  hidden_dim: sizes.hidden.default(3072),
  n_layers: sizes.layers.default(6),
  n_heads: sizes.heads.default(12),
  activation: z.string().default('gelu'),
});

function configure(file: ConfigFile): EncoderDimensions {
  const fields = file.read(fieldsSchema);
  // Python takes the second as another name of n_heads.
  file.allowOnly({ activation: Object.keys(ACTIVATIONS), num_attention_heads: [fields.n_heads] });
  const { dim: width, n_heads: heads } = fields;
  if (width % heads) throw file.damaged(`n_heads = ${heads} does not divide dim = ${width}`);
  return {
    vocabulary: fields.vocab_size,
    width,
    layers: fields.n_layers,
    heads,
    headDim: width / heads,
    context: fields.max_position_embeddings,
    hidden: fields.hidden_dim,
    epsilon: 1e-12,
    activation: fields.activation as EncoderDimensions['activation'],
    labels: readLabels(file),
    types: 0,
  };
}

export const distilbert: Encoders = {
  causal: false,
  base: 'distilbert',
  layerList: 'distilbert.transformer.layer',
  ignored: /^vocab_(transform|layer_norm|projector)\.|\.position_ids$/,
  configure,
  embed: embeddingsOf('distilbert'),
  layer,
  heads: {
    DistilBertModel: lastStates,
    DistilBertForMaskedLM: lastStates,
    DistilBertForSequenceClassification: sequenceHead,
    DistilBertForTokenClassification: classifier,
  },
};
