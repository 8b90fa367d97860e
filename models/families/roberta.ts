// RoBERTa (Liu et al., 2019) and XLM-RoBERTa: BERT with positions that start after the padding's id.
import { z } from 'zod';
import { TANH } from '../blocks/activations.js';
import type { Blocks, States } from '../blocks/blocks.js';
import type { ConfigFile } from '../blocks/config-file.js';
import type { EncoderDimensions } from '../blocks/encoder.js';
import { bert, BIASED, classifier, configureBert, embeddingsOf, type Encoders, lastStates } from './bert.js';

function sequenceHead(b: Blocks, first: States, c: EncoderDimensions): States {
  const pooled = b.activate(b.linear(first, 'classifier.dense', [c.width], BIASED), TANH);
  return b.linear(pooled, 'classifier.out_proj', [c.labels], BIASED);
}

export const headsOf = (name: string): Encoders['heads'] => ({
  [`${name}Model`]: lastStates,
  [`${name}ForMaskedLM`]: lastStates,
  [`${name}ForSequenceClassification`]: sequenceHead,
  [`${name}ForTokenClassification`]: classifier,
});

export function startingAfter(file: ConfigFile, padToken: number, config: EncoderDimensions): EncoderDimensions {
  const context = config.context - padToken - 1;
  if (context < 1) throw file.damaged(`max_position_embeddings leaves no position after the padding's id ${padToken}`);
  return { ...config, padToken, context };
}

const fieldsSchema = z.object({ pad_token_id: z.int().min(0).default(1) });

const configureWith = (defaults: object) => (file: ConfigFile) =>
  startingAfter(file, file.read(fieldsSchema).pad_token_id, configureBert(file, defaults));

export const roberta: Encoders = {
  ...bert,
  base: 'roberta',
  layerList: 'roberta.encoder.layer',
  configure: configureWith({ vocab_size: 50265 }),
  embed: embeddingsOf('roberta'),
  heads: headsOf('Roberta'),
};

export const xlmRoberta: Encoders = { ...roberta, configure: configureWith({}), heads: headsOf('XLMRoberta') };
