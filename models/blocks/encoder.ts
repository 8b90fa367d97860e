// What encoders have beyond other models: token types, labels, and a norm of the embeddings.
import { z } from 'zod';
import { centered } from '../../he/linear/plain-tensor.js';
import { CiphermaxError } from '../../support/errors.js';
import type { Floats } from '../../tensor/constant.js';
import { GELU, TANH_GELU } from './activations.js';
import type { ConfigFile } from './config-file.js';
import type { Dimensions, LookUp, ModelConfig } from './family.js';

export const ACTIVATIONS = { gelu: GELU, gelu_new: TANH_GELU, gelu_fast: TANH_GELU, gelu_pytorch_tanh: TANH_GELU };

export interface EncoderDimensions extends Dimensions {
  readonly hidden: number;
  readonly epsilon: number;
  readonly activation: keyof typeof ACTIVATIONS;
  /** Of a classifier, if the model has one. */
  readonly labels: number;
  /** How many token types there are. With none, they are ignored. */
  readonly types: number;
  /** If set, positions start after this id. The token itself takes none, and is embedded at position −1. */
  readonly padToken?: number;
  /** Attention depends on how far apart two tokens are. */
  readonly relativePositions?: boolean;
}

export type EncoderConfig = ModelConfig & EncoderDimensions;

export const isEncoder = (config: ModelConfig): config is EncoderConfig => 'labels' in config;

export function checkIsDecoder(config: ModelConfig): void {
  if (!isEncoder(config)) return;
  const cause = `A ${config.family} model is an encoder, and generates no text`;
  throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Choose a decoder, such as a gpt2 or a llama.`);
}

export function asEncoder(config: ModelConfig): EncoderConfig {
  if (isEncoder(config)) return config;
  const cause = `A ${config.family} model is a decoder, and can only generate text`;
  throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Choose an encoder, such as a bert.`);
}

/** What the model gives besides its last states: nothing, logits for a text, or logits for each token. */
export function headOf({ architecture }: ModelConfig): 'states' | 'sequence' | 'tokens' {
  if (architecture.endsWith('ForSequenceClassification')) return 'sequence';
  return architecture.endsWith('ForTokenClassification') ? 'tokens' : 'states';
}

const MAX_LABELS = 2 ** 20;

const labelsSchema = z.object({
  id2label: z.record(z.string(), z.unknown()).nullish(),
  num_labels: z.int().min(1).max(MAX_LABELS).default(2),
});

export function readLabels(file: ConfigFile): number {
  const { id2label, num_labels } = file.read(labelsSchema);
  return Object.keys(id2label ?? {}).length || num_labels;
}

/** The sum of some rows, after the LayerNorm of this name. */
export function normalizedSum(lookUp: LookUp, rows: readonly Floats[], name: string, epsilon: number): Float64Array {
  const values = centered(Float64Array.from(rows[0], (_, i) => rows.reduce((sum, row) => sum + row[i], 0)));
  const variance = values.reduce((sum, value) => sum + value * value, 0) / values.length;
  const gain = lookUp(`${name}.weight`);
  const bias = lookUp(`${name}.bias`);
  return values.map((value, i) => (gain[i] * value) / Math.sqrt(variance + epsilon) + bias[i]);
}
