// An encoder as its tasks see it, wherever and however it runs.
import { badArgument, CiphermaxError } from '../../../support/errors.js';
import type { Listeners } from '../../../support/progress.js';
import { headOf, type EncoderConfig } from '../../blocks/encoder.js';
import type { ModelConfig } from '../../files/config.js';
import type { ModelStats } from '../conversation.js';

export interface EncoderText {
  /** With the special tokens, and without padding. */
  readonly ids: readonly number[];
  /** By default all 0. */
  readonly types?: readonly number[];
}

/** A row for each token, the mean of the rows, or the first token's. */
export const POOLINGS = ['none', 'mean', 'cls'] as const;
export type Pooling = (typeof POOLINGS)[number];

export interface EncoderOutput {
  readonly pooling: Pooling;
  /** Puts the pooled rows through the model's classifier. One of whole texts takes only `cls`. */
  readonly logits?: boolean;
}

export interface Encoder {
  readonly simulated: boolean;
  readonly stats: Readonly<ModelStats>;
  /** For each text its rows, one after another. */
  encode(texts: readonly EncoderText[], output: EncoderOutput, listeners?: Listeners): Promise<Float32Array[]>;
  close(): Promise<void>;
}

/** All that a model can give. */
export function outputsOf(config: EncoderConfig): EncoderOutput[] {
  const classified = { states: [], sequence: ['cls'] as const, tokens: POOLINGS }[headOf(config)];
  return [...POOLINGS.map((pooling) => ({ pooling })), ...classified.map((pooling) => ({ pooling, logits: true }))];
}

/** A classifier's logits, or else the mean of the last states. */
export function usualOutput(config: ModelConfig): EncoderOutput {
  const head = headOf(config);
  return head === 'states' ? { pooling: 'mean' } : { pooling: head === 'sequence' ? 'cls' : 'none', logits: true };
}

export function checkEncoderOutput(config: EncoderConfig, { pooling, logits }: EncoderOutput): void {
  if (!POOLINGS.includes(pooling)) throw badArgument('pooling', POOLINGS.join(', '), pooling);
  if (!logits || outputsOf(config).some((output) => output.logits && output.pooling === pooling)) return;
  const cause = `A ${config.architecture} has no classifier for ${pooling === 'cls' ? 'texts' : 'tokens'}`;
  throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Choose a model that was trained for this task.`);
}

export function checkLength(context: number, length: number): void {
  if (!(Number.isInteger(length) && length >= 1)) throw badArgument('a text', 'at least one token', length);
  if (length <= context) return;
  const cause = `${length} tokens do not fit the model's context of ${context}`;
  throw new CiphermaxError('TOO_LARGE', `${cause}. Shorten the text.`);
}

/** No message shows a token. */
export function checkTexts(config: EncoderConfig, texts: readonly EncoderText[]): void {
  const allBelow = (limit: number, values: readonly number[]): boolean =>
    values.every((value) => Number.isInteger(value) && value >= 0 && value < limit);
  for (const { ids, types } of texts) {
    checkLength(config.context, ids.length);
    if (!allBelow(config.vocabulary, ids)) {
      throw badArgument('each token', `a whole number below the vocabulary's ${config.vocabulary}`, 'one that is not');
    }
    if (types && config.types > 0 && !(types.length === ids.length && allBelow(config.types, types))) {
      throw badArgument('the token types', `a whole number below ${config.types} for each token`, 'others');
    }
  }
}
