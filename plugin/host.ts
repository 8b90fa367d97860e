// What the plugin uses of @huggingface/transformers 4 and @xenova/transformers 2. Some of it is private to
// them, so the tests run on both.
import { badArgument } from '../support/errors.js';
import type { RuntimeTensor } from '../models/onnx/runtime.js';

export interface HostTensor extends RuntimeTensor {
  slice(...ranges: (number | null)[]): HostTensor;
}

export interface GenerationConfig {
  readonly do_sample?: boolean | null;
  readonly num_beams?: number | null;
  readonly temperature?: number | null;
  readonly top_k?: number | null;
  readonly top_p?: number | null;
  readonly repetition_penalty?: number | null;
}

/** The newer host returns the logits; the older one changes them in place. */
export type LogitsProcessor = (ids: unknown, logits: HostTensor) => HostTensor | undefined;

export type TokenRow = readonly (number | bigint)[];

export type HostOutputs = Record<string, HostTensor | undefined>;

export interface HostModel {
  readonly config: Readonly<Record<string, unknown>>;
  readonly generation_config?: object | null;
  readonly can_generate?: boolean;
  readonly sessions?: Readonly<Record<string, object>>;
  _call(inputs: object): Promise<HostOutputs>;
  forward(inputs: object): Promise<HostOutputs>;
  generate(...args: unknown[]): Promise<unknown>;
  dispose(): Promise<unknown>;
  _get_logits_processor(config: GenerationConfig, ...rest: unknown[]): LogitsProcessor;
  /** The newer host asks the result, after each step, which rows have ended. */
  _get_stopping_criteria?(config: GenerationConfig, ...rest: unknown[]): (rows: readonly TokenRow[]) => boolean[];
  /** Merges the settings of a call in the older host. */
  _get_generation_config?(options: unknown): GenerationConfig;
  /** The step before each forward pass of generation in the newer host. */
  prepare_inputs_for_generation?(ids: unknown, ...rest: unknown[]): unknown;
  /** One step of one sequence in the older host. */
  runBeam?(beam: { readonly output_token_ids: unknown }): Promise<HostOutputs>;
}

export interface HostTokenizer {
  (text: string, options?: object): { readonly input_ids: HostTensor; readonly attention_mask: HostTensor };
  readonly model_max_length?: number;
  readonly chat_template?: unknown;
  readonly pad_token_id?: number;
  readonly unk_token_id?: number;
  readonly all_special_ids?: readonly number[];
  decode(ids: number[], options?: object): string;
  apply_chat_template(messages: object[], options?: object): unknown;
}

export interface Loader<T> {
  from_pretrained(id: string, options?: object): Promise<T>;
}

export interface HostPipeline {
  readonly model: HostModel;
  readonly tokenizer?: HostTokenizer | null;
}

export interface Host {
  readonly Tensor: new (type: string, data: ArrayLike<number | bigint>, dims: readonly number[]) => HostTensor;
  readonly PreTrainedModel: abstract new (...args: never[]) => unknown;
  readonly AutoTokenizer: Loader<HostTokenizer>;
  pipeline(...args: unknown[]): Promise<HostPipeline>;
}

export function checkHost(transformers: unknown): Host {
  const members = ['pipeline', 'Tensor', 'PreTrainedModel', 'AutoTokenizer'] as const;
  if (members.every((name) => typeof (transformers as Host | undefined)?.[name] === 'function')) {
    return transformers as Host;
  }
  const expected = "the whole module, as in `import * as transformers from '@huggingface/transformers'`";
  throw badArgument('transformers', expected, typeof transformers);
}

/** A class that the host exports, if it has one of that name. */
export function hostClass<T>(host: Host, name: string): (new (...args: unknown[]) => T) | undefined {
  const member = (host as unknown as Record<string, unknown>)[name];
  return typeof member === 'function' ? (member as new () => T) : undefined;
}

export function isOlderHost(host: Host): boolean {
  return 'runBeam' in host.PreTrainedModel.prototype;
}

export function isModelClass({ PreTrainedModel }: Host, member: unknown): boolean {
  if (typeof member !== 'function') return false;
  return member === PreTrainedModel || member.prototype instanceof PreTrainedModel || 'MODEL_CLASS_MAPPINGS' in member;
}

/** A proxy, so that instanceof and the other static members work as before. */
export function withLoader<T>(stock: Loader<T>, load: Loader<T>['from_pretrained']): Loader<T> {
  return new Proxy(stock, { get: (target, key) => (key === 'from_pretrained' ? load : Reflect.get(target, key)) });
}

/** The older host's names for its sessions, as the newer one has them, so that one profile serves both. */
const SESSION_NAMES: Readonly<Record<string, string>> = {
  session: 'model',
  decoder_merged_session: 'decoder_model_merged',
};

export function sessionsOf(model: HostModel): [name: string, session: object][] {
  const entries = Object.entries(model.sessions ?? model) as [string, { run?: unknown } | undefined][];
  return entries
    .flatMap(([name, value]): [string, object][] =>
      typeof value?.run === 'function' ? [[SESSION_NAMES[name] ?? name, value]] : [],
    )
    .sort(([a], [b]) => Number(b === 'model') - Number(a === 'model'));
}

/** Of rows that have one length. */
export function idsTensor(host: Host, ...rows: (readonly number[])[]): HostTensor {
  return new host.Tensor('int64', BigInt64Array.from(rows.flat(), BigInt), [rows.length, rows[0].length]);
}

export function hostRowsOf({ data, dims: [count, length] }: HostTensor): number[][] {
  const ids = Array.from(data, Number);
  return Array.from({ length: count }, (_, row) => ids.slice(row * length, (row + 1) * length));
}

export function tokenize(tokenizer: HostTokenizer, text: string, options: object = {}): number[] {
  const { input_ids } = tokenizer(text, { add_special_tokens: true, ...options, return_tensor: false }) as {
    input_ids: unknown;
  };
  // Without an unknown token, Python drops a character that the vocabulary lacks. The hosts leave a hole.
  return (input_ids as number[]).filter(Number.isInteger);
}

/** One forward pass over a sequence. An encoder-decoder gets it on both sides, as if it were to copy it. */
export function forwardIds(host: Host, model: HostModel, ids: readonly number[]): Promise<HostOutputs> {
  const { is_encoder_decoder, decoder_start_token_id = 0 } = model.config;
  return model.forward({
    input_ids: idsTensor(host, ids),
    attention_mask: idsTensor(host, Array<number>(ids.length).fill(1)),
    ...(is_encoder_decoder
      ? { decoder_input_ids: idsTensor(host, [Number(decoder_start_token_id), ...ids.slice(0, -1)]) }
      : {}),
  });
}

/** Generates from token ids, and returns the sequence. */
export async function generateIds(
  host: Host,
  model: HostModel,
  ids: readonly number[],
  config: object,
): Promise<number[]> {
  return (await generateRows(host, model, [ids], config))[0];
}

/**
 * Generates for several prompts, in the calling convention of the model's host, and returns the sequences without the
 * padding before them. A row is padded with its own first token, so that a penalty on repeats finds no new one.
 */
export async function generateRows(
  host: Host,
  model: HostModel,
  prompts: readonly (readonly number[])[],
  config: object,
): Promise<number[][]> {
  const width = prompts.reduce((most, { length }) => Math.max(most, length), 0);
  const pad = (row: readonly number[], token: number): number[] => [...Array(width - row.length).fill(token), ...row];
  const input_ids = idsTensor(host, ...prompts.map((row) => pad(row, row[0])));
  const attention_mask = idsTensor(host, ...prompts.map((row) => pad(Array(row.length).fill(1), 0)));
  const rows = model.runBeam
    ? ((await model.generate(input_ids, config, null, { inputs_attention_mask: attention_mask })) as number[][])
    : hostRowsOf((await model.generate({ input_ids, attention_mask, ...config })) as HostTensor);
  const each = rows.length / prompts.length;
  return rows.map((row, i) => row.slice(width - prompts[Math.floor(i / each)].length));
}

/** A model that also takes images keeps the settings of its text part in `text_config`. */
export function textSetting({ config }: HostModel, name: string): unknown {
  return config[name] ?? (config.text_config as HostModel['config'] | undefined)?.[name];
}

/** The rows of the model's embedding table, or Infinity if its config does not say. */
export function vocabularyOf(model: HostModel): number {
  return Number(textSetting(model, 'vocab_size') ?? Infinity);
}

/** How many tokens the model takes, or Infinity if neither it nor its tokenizer says. */
export function contextLength(model: HostModel, tokenizer?: HostTokenizer | null): number {
  const limits = [textSetting(model, 'max_position_embeddings'), model.config.n_positions, tokenizer?.model_max_length];
  return Math.min(...limits.filter((limit): limit is number => typeof limit === 'number' && limit > 0));
}
