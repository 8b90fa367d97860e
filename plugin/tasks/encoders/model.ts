// An opened model as an encoder: its labels, its limit, and a text as its tokens.
import { join } from 'node:path';
import { z } from 'zod';
import type { EncoderConfig } from '../../../models/blocks/encoder.js';
import { badArgument, CiphermaxError } from '../../../support/errors.js';
import { type Listeners, warn } from '../../../support/progress.js';
import type { HostTokenizer } from '../../host.js';
import { checkFields } from '../../model-json.js';
import { checkCutting, type FramedText, type Framing, framingOf } from '../../text/framing.js';
import { checkTokens } from '../../vocabulary.js';
import type { OpenedModel } from '../open.js';
import { type EncoderTask, requireTask } from '../task-names.js';
import { requireTokenizer } from '../tokenizer.js';
import { readSentenceSettings, type SentenceSettings } from './sentence-settings.js';

export const SCORE_FUNCTIONS = ['softmax', 'sigmoid', 'none'] as const;
export type ScoreFunction = (typeof SCORE_FUNCTIONS)[number];

export interface EncoderModel extends OpenedModel {
  readonly task: EncoderTask;
  readonly config: EncoderConfig;
  readonly tokenizer: HostTokenizer;
  readonly framing: Framing;
  readonly sentence: SentenceSettings;
  /** Empty for feature extraction. */
  readonly labels: readonly string[];
  /** What makes scores of a text's logits, unless a call says otherwise. */
  readonly scoreFunction: ScoreFunction;
  /** The tokens at which Python cuts a text. `context` may be less. */
  readonly limit: number;
}

/** A text, or a pair such as a query and a passage. */
export interface TextInput {
  readonly text: string;
  readonly pair?: string;
}

export interface TokenizedText extends FramedText {
  /** The first text, as it was tokenized. */
  readonly text: string;
  readonly wasCut: boolean;
}

export interface Cutting {
  readonly truncation?: boolean | string | null;
  readonly max_length?: number | null;
}

const labelSchema = z.object({
  id2label: z.record(z.string(), z.coerce.string()).nullish(),
  problem_type: z.string().nullish(),
});

/** Refuses a model that does none of `tasks`. */
export function encoderForTasks(opened: OpenedModel, tasks: readonly EncoderTask[]): EncoderModel {
  const { name, folder, files } = opened;
  const task = requireTask(name, folder.config, tasks);
  const config = folder.config as EncoderConfig;
  const tokenizer = requireTokenizer(opened, name);
  const sentence = readSentenceSettings(folder.path, name, config.width);
  const { id2label, problem_type } = checkFields(labelSchema, files.config, join(folder.path, 'config.json'));
  folder.checkInPlace();
  const count = task === 'feature-extraction' ? 0 : config.labels;
  const labels = Array.from({ length: count }, (_, id) => id2label?.[id] ?? `LABEL_${id}`);
  const limit = Math.min(config.context, sentence.maxLength ?? tokenizer.model_max_length ?? Infinity);
  Object.defineProperty(tokenizer, 'model_max_length', { value: Math.min(limit, opened.context), writable: true });
  const scoreFunction = usualScoreFunction(problem_type, count);
  return { ...opened, task, config, tokenizer, framing: framingOf(tokenizer), sentence, labels, scoreFunction, limit };
}

function usualScoreFunction(problem: string | null | undefined, labels: number): ScoreFunction {
  if (problem === 'regression') return 'none';
  return problem === 'multi_label_classification' || labels === 1 ? 'sigmoid' : 'softmax';
}

/** A text is cut where Python cuts it. A shorter context would give another answer, so it cuts only if asked to. */
export function prepareText(model: EncoderModel, { text, pair }: TextInput, cutting: Cutting = {}): TokenizedText {
  const { framing, limit, context } = model;
  const { truncation, max_length } = cutting;
  checkCutting(truncation, max_length);
  if (max_length && truncation === false) throw badArgument('truncation', 'true, since max_length is given', false);
  const lists = (pair ? [text, pair] : [text]).map((each) => framing.encode(each));
  const most = max_length ?? Math.min(limit, truncation ? context : Infinity);
  const framed = framing.frame(lists, truncation === false ? Infinity : most);
  checkText(model, framed.ids);
  return { ...framed, text, wasCut: framed.ids.length < framing.frame(lists).ids.length };
}

export function checkText({ folder, context, options }: EncoderModel, ids: readonly number[]): void {
  checkTokens(ids, folder.config.vocabulary);
  if (ids.length === 0) throw new CiphermaxError('BAD_ARGUMENT', 'A text has no token at all. Add the special tokens.');
  if (ids.length <= context) return;
  const widen = options.context === undefined ? 'compile the model for a longer context' : 'raise the context';
  const remedy = context < folder.config.context ? `Shorten it, or ${widen}.` : 'Shorten it, or allow `truncation`.';
  throw new CiphermaxError(
    'TOO_LARGE',
    `A text of ${ids.length} tokens does not fit the context of ${context}. ${remedy}`,
  );
}

export function warnOfCuts(texts: readonly TokenizedText[], onProgress: Listeners['onProgress']): void {
  const cut = texts.find(({ wasCut }) => wasCut);
  if (cut) warn(`The model reads only the first ${cut.ids.length} tokens of a longer text.`, onProgress);
}
