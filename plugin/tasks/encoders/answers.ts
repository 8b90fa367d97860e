// What the commands and batches give for a text: the folder decides how, with no options.
import { plainSoftmax } from '../../../attention/softmax/reference.js';
import type { Pooling } from '../../../models/run/encoder/encoder.js';
import { CiphermaxError } from '../../../support/errors.js';
import type { OpenedModel } from '../open.js';
import { CLASSIFYING } from '../task-names.js';
import { type EntityGroup, findEntities } from './entities.js';
import { encoderForTasks, type EncoderModel, type TokenizedText, prepareText } from './model.js';
import type { ScoreFunction, TextInput } from './model.js';
import { marksWords } from './spans.js';

export type EncoderCommand = 'embed' | 'classify';

export interface Label {
  readonly label: string;
  readonly score: number;
}

export type Answer = { readonly truncated?: true } & (
  | { readonly embedding: number[] }
  | (Label & { readonly scores: Record<string, number>; readonly logits: number[] })
  | { readonly entities: EntityGroup[] }
);

export interface Answerer {
  readonly model: EncoderModel;
  readonly pooling: Pooling;
  prepare(input: TextInput): TokenizedText;
  /** `output` is the encoder's for this text. */
  answer(text: TokenizedText, output: Float32Array): Answer;
}

export const tasksOfCommand = (command: EncoderCommand): readonly EncoderModel['task'][] =>
  command === 'embed' ? ['feature-extraction'] : CLASSIFYING;

export function answererFor(opened: OpenedModel, command: EncoderCommand): Answerer {
  const model = encoderForTasks(opened, tasksOfCommand(command));
  const { task, sentence, name } = model;
  const embeds = task === 'feature-extraction';
  if (embeds && sentence.refusal) throw sentence.refusal;
  return {
    model,
    pooling: embeds ? sentence.pooling : 'none',
    prepare({ text, pair }) {
      if (pair && task !== 'text-classification')
        throw new CiphermaxError('BAD_ARGUMENT', `${name} does ${task}, which takes no pair. Give one text.`);
      return prepareText(model, { text: embeds ? sentence.prepare(text) : text, pair });
    },
    answer: (text, output) => ({ ...answerOf(model, text, output), ...(text.wasCut && { truncated: true }) }),
  };
}

function answerOf(model: EncoderModel, text: TokenizedText, output: Float32Array): Answer {
  const { task, tokenizer } = model;
  if (task === 'feature-extraction') return { embedding: Array.from(sentenceEmbedding(model, output), brief) };
  if (task === 'token-classification') {
    const entities = findEntities(model, text, output, marksWords(tokenizer) ? 'first' : 'simple') as EntityGroup[];
    return { entities: entities.map((entity) => ({ ...entity, score: brief(entity.score) })) };
  }
  const ranked = rankLabels(model, output).map(({ label, score }) => ({ label, score: brief(score) }));
  const scores = Object.fromEntries(ranked.map(({ label, score }) => [label, score]));
  return { ...ranked[0], scores, logits: Array.from(output, brief) };
}

/** What sentence-transformers makes of a pooled vector. */
export function sentenceEmbedding({ sentence }: EncoderModel, pooled: Float32Array): Float32Array {
  const projected = sentence.project(pooled);
  return sentence.normalize ? unit(projected) : projected;
}

/** The digits that a float has. */
const brief = (value: number): number => Number(value.toPrecision(7));

export function unit(vector: Float32Array): Float32Array {
  const length = Math.max(Math.hypot(...vector), 1e-12);
  return vector.map((value) => value / length);
}

const SCORES: Readonly<Record<ScoreFunction, (logits: Float32Array) => ArrayLike<number>>> = {
  softmax: (logits) => plainSoftmax(logits, logits.length),
  sigmoid: (logits) => Array.from(logits, (logit) => 1 / (1 + Math.exp(-logit))),
  none: (logits) => logits,
};

/** The best first. */
export function rankLabels(model: EncoderModel, logits: Float32Array, how = model.scoreFunction): Label[] {
  const scores = SCORES[how](logits);
  return model.labels.map((label, id) => ({ label, score: scores[id] })).sort((a, b) => b.score - a.score);
}
