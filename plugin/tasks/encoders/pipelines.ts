// The calls of the encoders' pipelines. They take and give what the hosts' own do, with the answers of Python's: the
// hosts' take no pairs, give 1 for a model with one label, say not where an entity stands, and would pool on the client.
import type { Pooling } from '../../../models/run/encoder/encoder.js';
import { badArgument, CiphermaxError } from '../../../support/errors.js';
import { warn } from '../../../support/progress.js';
import { asksFor } from '../../generation/settings.js';
import type { Host, HostTensor } from '../../host.js';
import type { Json } from '../../model-json.js';
import type { EncoderTask } from '../task-names.js';
import { type Label, rankLabels, unit } from './answers.js';
import type { Encodings } from './encodings.js';
import { AGGREGATIONS, findEntities } from './entities.js';
import { stackOutputs } from './host-model.js';
import { prepareText, SCORE_FUNCTIONS, warnOfCuts } from './model.js';
import type { Cutting, EncoderModel, TokenizedText, TextInput } from './model.js';

type Call = (encodings: Encodings, input: unknown, options: Json) => Promise<unknown>;

/** `padding` asks for nothing, since each text gets the answer that it would get alone. */
const TOKENIZING = ['truncation', 'max_length', 'padding'];
const PIPELINES: Readonly<Record<EncoderTask, { className: string; options: readonly string[]; call: Call }>> = {
  'feature-extraction': {
    className: 'FeatureExtractionPipeline',
    options: ['pooling', 'normalize', 'quantize', 'precision', ...TOKENIZING],
    call: extractFeatures,
  },
  'text-classification': {
    className: 'TextClassificationPipeline',
    options: ['top_k', 'topk', 'function_to_apply', 'text_pair', ...TOKENIZING],
    call: classifyTexts,
  },
  'token-classification': {
    className: 'TokenClassificationPipeline',
    options: ['aggregation_strategy', 'ignore_labels', ...TOKENIZING],
    call: classifyTokens,
  },
};

export const pipelineClassOf = (task: EncoderTask): string => PIPELINES[task].className;

export async function callPipeline(encodings: Encodings, input: unknown, options: Json = {}): Promise<unknown> {
  const { task } = encodings.model;
  const { options: known, call } = PIPELINES[task];
  if (typeof options !== 'object' || options === null) throw badArgument('the options', 'an object', typeof options);
  const other = Object.keys(options).find((name) => !known.includes(name) && options[name] != null);
  if (other === undefined) return call(encodings, input, options);
  const cause = `\`${other.slice(0, 80)}\` is not an option of encrypted ${task}`;
  throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Leave it out. These are: ${known.join(', ')}.`);
}

function choose<T>(options: Json, name: string, values: readonly T[], usual: T): T {
  const value = (options[name] ?? usual) as T;
  if (values.includes(value)) return value;
  throw badArgument(name, `one of ${values.join(', ')}`, value);
}

function listTexts(input: unknown): TextInput[] {
  const texts: unknown[] = Array.isArray(input) ? input : [input];
  if (texts.length > 0 && texts.every((text) => typeof text === 'string')) return texts.map((text) => ({ text }));
  throw badArgument('the input', 'a text or a list of texts', typeof input);
}

function listPairs(input: unknown, option: unknown): TextInput[] {
  const items: unknown[] = Array.isArray(input) ? input : [input];
  const pairs: unknown[] = Array.isArray(option) ? option : items.map(() => option);
  const expected = 'a text, a pair as { text, text_pair }, or a list of those';
  if (items.length === 0) throw badArgument('the input', expected, 'an empty list');
  if (pairs.length !== items.length) throw badArgument('text_pair', `a list of ${items.length}`, pairs.length);
  return items.map((item, i) => {
    const {
      text,
      text_pair = pairs[i],
      ...others
    } = (typeof item === 'string' ? { text: item } : (item ?? {})) as Json;
    const pair = text_pair ?? '';
    if (typeof text === 'string' && typeof pair === 'string' && !asksFor(others)) return { text, pair };
    throw badArgument('the input', expected, Array.isArray(item) ? 'a list in a list' : typeof item);
  });
}

function prepareAll({ model }: Encodings, inputs: readonly TextInput[], cutting: Cutting): TokenizedText[] {
  const texts = inputs.map((input) => prepareText(model, input, cutting));
  if (!cutting.truncation && !cutting.max_length) warnOfCuts(texts, model.options.onProgress);
  return texts;
}

interface QuantizingHost extends Host {
  quantize_embeddings(tensor: HostTensor, precision: string): HostTensor;
}

type AskedPooling = Pooling | 'last';

const POOLING_NAMES: Readonly<Record<string, AskedPooling>> = {
  none: 'none',
  mean: 'mean',
  cls: 'cls',
  first_token: 'cls',
  last_token: 'last',
  eos: 'last',
};

/** Where a text's last token stands is private, so the client picks its row. */
async function encodePooled(
  encodings: Encodings,
  texts: readonly TokenizedText[],
  pooling: AskedPooling,
): Promise<Float32Array[]> {
  if (pooling !== 'last') return encodings.encode(texts, pooling);
  return (await encodings.encode(texts, 'none')).map((rows) => rows.slice(-encodings.model.config.width));
}

async function extractFeatures(encodings: Encodings, input: unknown, options: Json): Promise<HostTensor> {
  const { model } = encodings;
  const pooling = POOLING_NAMES[choose(options, 'pooling', Object.keys(POOLING_NAMES), 'none')];
  const normalize = choose(options, 'normalize', [true, false], false);
  const quantize = choose(options, 'quantize', [true, false], false);
  const precision = choose(options, 'precision', ['binary', 'ubinary'], 'binary');
  if (quantize && (pooling === 'none' || model.sentence.width % 8 !== 0))
    throw new CiphermaxError('BAD_ARGUMENT', '`quantize` needs `pooling`, and a width that is a multiple of 8.');
  const inputs = listTexts(input);
  if (pooling !== 'none') checkPooling(model, pooling);

  // For an embedding, a model of sentence-transformers gets its text as it does there.
  const { prepare, isOwn } = model.sentence;
  const prepared = isOwn && pooling !== 'none' ? inputs.map(({ text }) => ({ text: prepare(text) })) : inputs;
  const texts = prepareAll(encodings, prepared, options);
  const outputs = await encodePooled(encodings, texts, pooling);
  const longest = texts.reduce((most, { ids }) => Math.max(most, ids.length), 0);
  const stacked =
    pooling === 'none'
      ? stackOutputs(model, outputs, longest)
      : stackOutputs(model, outputs.map(model.sentence.project));
  if (normalize) normalizeRows(stacked);
  return quantize ? (model.host as QuantizingHost).quantize_embeddings(stacked, precision) : stacked;
}

function checkPooling({ name, sentence, options }: EncoderModel, pooling: AskedPooling): void {
  if (sentence.refusal) throw sentence.refusal;
  if (sentence.isOwn && pooling !== sentence.pooling)
    warn(
      `${name} was trained for \`pooling: '${sentence.pooling}'\`, and this call asks for another.`,
      options.onProgress,
    );
}

/** The host's own would make NaN of a row of padding. */
function normalizeRows({ data, dims }: HostTensor): void {
  const values = data as Float32Array;
  const width = dims.at(-1)!;
  for (let at = 0; at < values.length; at += width) values.set(unit(values.subarray(at, at + width)), at);
}

async function classifyTexts(encodings: Encodings, input: unknown, options: Json): Promise<Label[] | Label[][]> {
  const { model } = encodings;
  const [top = 1] = [options.top_k, options.topk].filter((value) => value !== undefined) as (number | null)[];
  if (top !== null && top !== Infinity && !(Number.isInteger(top) && top >= 0))
    throw badArgument('top_k', 'a whole number, or null for all labels', top);
  const how = choose(options, 'function_to_apply', SCORE_FUNCTIONS, model.scoreFunction);
  const texts = prepareAll(encodings, listPairs(input, options.text_pair), options);
  const outputs = await encodings.encode(texts, 'none');
  const ranked = outputs.map((logits) => rankLabels(model, logits, how).slice(0, top || undefined));
  return top === 1 || !Array.isArray(input) ? ranked.flat() : ranked;
}

async function classifyTokens(encodings: Encodings, input: unknown, options: Json): Promise<object[]> {
  const aggregation = choose(options, 'aggregation_strategy', AGGREGATIONS, 'none');
  const ignored = options.ignore_labels ?? undefined;
  if (ignored !== undefined && !Array.isArray(ignored)) throw badArgument('ignore_labels', 'a list of labels', ignored);
  const texts = prepareAll(encodings, listTexts(input), options);
  const outputs = await encodings.encode(texts, 'none');
  const found = texts.map((text, i) => findEntities(encodings.model, text, outputs[i], aggregation, ignored));
  return Array.isArray(input) ? found : found[0];
}
