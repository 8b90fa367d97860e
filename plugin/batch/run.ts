// The library form of `ciphermax batch`.
import type { SoftmaxOptions, SoftmaxService } from '../../attention/service/service.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { warn } from '../../support/progress.js';
import { linkSignals } from '../../support/signals.js';
import { type Message, requireChatTemplate } from '../chat.js';
import type { PluginOptions } from '../softmax/options.js';
import { checkMode, defaultMode, type Mode } from '../mode.js';
import type { OpenEncoder } from '../tasks/encoders/encodings.js';
import { isRemote, type ModelOptions } from '../tasks/open.js';
import type { OpenDecoder } from '../tasks/sequences.js';
import { BatchDriver } from './driver.js';
import { openEncoderModel } from './encoder-model.js';
import { entryOf, PROMPT_FORM, TEXT_FORM } from './fields.js';
import type { BatchModel } from './model.js';
import { BatchProgress } from './progress.js';
import { identify, isUsable, type Prompt } from './prompt.js';
import { PROMPT_FORMATS, readPrompts } from './read.js';
import { checkResultPath, ResultFile } from './results.js';
import { openSoftmaxModel } from './softmax-model.js';
import type { RunInputs } from './state.js';
import { openWholeModel } from './whole-model.js';

export const BATCH_TASKS = ['generate', 'embed', 'classify'] as const;

export interface BatchOptions extends Omit<ModelOptions, 'mergeWait'>, PluginOptions {
  /** `generate` by default. The others need the `model` of an encoder, and encrypt all of it. */
  readonly task?: (typeof BATCH_TASKS)[number];
  /** `softmax`, the default, or the whole `model`, which alone takes `prefix` and `context`. */
  readonly encrypt?: Mode;
  /** The JSON Lines file for the results. Prompts that already have a line there are skipped. */
  readonly out: string;
  /** A Hugging Face model id or a local folder; the demo model by default. */
  readonly model?: string;
  /** Which of the model's ONNX files to load; `fp32` by default. */
  readonly dtype?: string;
  /** The transformers.js package; by default the first one installed. */
  readonly host?: 'huggingface' | 'xenova';
  /** Puts each prompt in the model's chat template as the user's message. `messages` go through it in any case. */
  readonly chat?: boolean;
  /** 8 by default. */
  readonly maxNewTokens?: number;
  /** How many prompts advance together and share jobs; 16 by default, and 64 for an encoder. */
  readonly batchSize?: number;
  /** How many such groups run at once; by default one for each worker of the queue, up to 8. */
  readonly groups?: number;
  /** With `encrypt: 'model'`, halves a group whose alarm rang, which shows the worker which prompt caused that. */
  readonly isolate?: boolean;
  /** The format of a file of prompts; by default its name and content decide. */
  readonly format?: 'jsonl' | 'csv' | 'text';
}

export interface BatchSummary {
  readonly prompts: number;
  /** How many had their line from an earlier run. */
  readonly skipped: number;
  /** How many have an `error` line, from this run or an earlier one. */
  readonly errors: number;
}

/** One client encrypts for all groups, and cannot keep many more workers busy. */
const MAX_DEFAULT_GROUPS = 8;
const MAX_COUNT = 2 ** 16;

/** A list, or the path of a file. */
export type Prompts = string | Iterable<string | ({ readonly id?: string | number } & PromptFields)>;
type PromptFields =
  | { readonly prompt: string }
  | { readonly text: string; readonly text_pair?: string }
  | { readonly messages: readonly Message[]; readonly tools?: readonly object[] };

/** Where a batch's encrypted work goes. */
export interface BatchServices {
  openSoftmaxService(options: SoftmaxOptions): Promise<SoftmaxService>;
  openEncryptedDecoder: OpenDecoder;
  openEncryptedEncoder: OpenEncoder;
  countWorkers(redis: string, signal?: AbortSignal, model?: string): Promise<number>;
}

export async function runPrompts(
  prompts: Prompts,
  options: BatchOptions,
  services: BatchServices,
): Promise<BatchSummary> {
  const plan = checkBatchOptions(options);
  await checkResultPath(plan.out, settingsOf(plan));
  const all = await listPrompts(prompts, plan);
  const areChats = all.filter(isUsable).map(({ prompt }) => plan.chat || typeof prompt !== 'string');
  const progress = new BatchProgress(all.length, plan.onProgress);

  return linkSignals([plan.signal], async (stop) => {
    const listening = { ...plan, onProgress: plan.onProgress && progress.hear, signal: stop.signal };
    const model = await openBatchModel({ ...listening, hasChats: areChats.includes(true) }, services, stop);
    try {
      // Among plain prompts, a chat that the model cannot take is that one prompt's error.
      if (areChats.includes(true) && !areChats.includes(false)) requireChatTemplate(model.tokenizer);
      return await finishBatch(all, { plan, model, progress, stop, services });
    } finally {
      await model.close();
    }
  });
}

function openBatchModel(
  plan: Plan & { readonly hasChats: boolean },
  services: BatchServices,
  stop: AbortController,
): Promise<BatchModel> {
  const { task } = plan;
  if (task !== 'generate') return openEncoderModel({ ...plan, task }, services.openEncryptedEncoder, stop);
  if (plan.encrypt === 'model') return openWholeModel(plan, services.openEncryptedDecoder, stop);
  return openSoftmaxModel(plan, services.openSoftmaxService, stop);
}

interface OpenBatch {
  readonly plan: Plan;
  readonly model: BatchModel;
  readonly progress: BatchProgress;
  readonly stop: AbortController;
  readonly services: BatchServices;
}

async function finishBatch(prompts: readonly Prompt[], batch: OpenBatch): Promise<BatchSummary> {
  const { plan, model, progress, stop } = batch;
  const { simulate, onProgress } = plan;
  const results = await ResultFile.open(plan.out, {
    prompts,
    model: { name: model.name, digest: model.digest },
    settings: settingsOf(plan),
    onWait: (message) => onProgress?.({ status: 'waiting', message }),
    onLost: (error) => stop.abort(error),
  });
  try {
    const open = prompts.filter(({ id }) => !results.has(id));
    for (const { id, error } of open) if (error) await results.write({ id, error });
    const runnable = open.filter(isUsable);
    if (runnable.length > 0) {
      const hasRemoteWorker = isRemote(plan) && !simulate;
      // Asking first also reports a Redis that is out of reach before the model is calibrated.
      const atOnce = plan.groups ?? (plan.redis !== undefined && hasRemoteWorker ? await countGroups(batch) : 1);
      const engine = await model.start();
      progress.start({ finished: prompts.length - runnable.length, stepsEach: engine.stepsEach, atOnce });
      const driver = new BatchDriver({ ...plan, engine, results, progress, stop, atOnce, hasRemoteWorker });
      await driver.run(prompts.filter(isUsable));
    }
    const errors = prompts.filter(({ id }) => results.hasError(id)).length;
    return { prompts: prompts.length, skipped: prompts.length - open.length, errors };
  } finally {
    await results.close();
  }
}

/** What changes the results, beside the model and the prompts. */
function settingsOf(plan: Plan): RunInputs['settings'] {
  const { task, encrypt, dtype, chat, maxNewTokens, params = 'n16', simulate = false } = plan;
  return { task, encrypt, dtype, maxNewTokens, params, simulate, chat };
}

async function countGroups({ plan, model, stop, services }: OpenBatch): Promise<number> {
  const workers = await services.countWorkers(plan.redis!, stop.signal, model.servedAs);
  return Math.max(1, Math.min(workers, MAX_DEFAULT_GROUPS));
}

type Defaulted = 'task' | 'encrypt' | 'dtype' | 'chat' | 'isolate' | 'maxNewTokens' | 'batchSize';
type Plan = BatchOptions & Required<Pick<BatchOptions, Defaulted>>;

function checkBatchOptions(options: BatchOptions): Plan {
  if (typeof options?.out !== 'string') throw badArgument('out', 'the path of a file', options?.out);
  const { task = 'generate' } = options;
  if (!BATCH_TASKS.includes(task)) throw badArgument('task', 'generate, embed or classify', task);
  if (task !== 'generate') checkEncoderOptions(options);
  const {
    encrypt = task === 'generate' ? defaultMode(options) : 'model',
    dtype = 'fp32',
    chat = false,
    isolate = false,
    maxNewTokens = 8,
    batchSize = task === 'generate' ? 16 : 64,
    groups = 1,
    format,
    host,
  } = options;
  for (const [name, value] of Object.entries({ maxNewTokens, batchSize, groups })) {
    if (Number.isInteger(value) && value >= 1 && value <= MAX_COUNT) continue;
    throw badArgument(name, `a whole number from 1 to ${MAX_COUNT}`, value);
  }
  if (format !== undefined && !PROMPT_FORMATS.includes(format))
    throw badArgument('format', 'jsonl, csv or text', format);
  if (![undefined, 'huggingface', 'xenova'].includes(host)) throw badArgument('host', 'huggingface or xenova', host);
  for (const [name, value] of Object.entries({ chat, isolate }))
    if (typeof value !== 'boolean') throw badArgument(name, 'true or false', value);
  checkMode({ ...options, encrypt }, '', { onOutOfRange: options.onOutOfRange === 'widen' || undefined });
  if (isolate && encrypt !== 'model') {
    const remedy = 'Leave it out: there, a prompt that leaves a range spoils no other.';
    throw new CiphermaxError('BAD_ARGUMENT', `isolate does not apply to encrypt softmax. ${remedy}`);
  }
  return { ...options, task, encrypt, dtype, chat, isolate, maxNewTokens, batchSize };
}

function checkEncoderOptions({ task, model, encrypt = 'model', chat, maxNewTokens }: BatchOptions): void {
  if (model === undefined)
    throw new CiphermaxError('BAD_ARGUMENT', `To ${task}, name an encoder as \`model\` (--model).`);
  if (encrypt !== 'model') throw badArgument('encrypt', `model, which is all that ${task} has`, encrypt);
  const [name] = Object.entries({ chat, maxNewTokens }).find(([, value]) => value) ?? [];
  if (name) throw new CiphermaxError('BAD_ARGUMENT', `${name} does not apply to the task ${task}. Leave it out.`);
}

async function listPrompts(prompts: string | Iterable<unknown>, plan: Plan): Promise<Prompt[]> {
  const { format, signal, onProgress } = plan;
  const form = plan.task === 'generate' ? PROMPT_FORM : TEXT_FORM;
  const onWarning = (message: string): void => warn(message, onProgress);
  if (typeof prompts === 'string') return readPrompts(prompts, { format, form, signal, warn: onWarning });
  if (typeof prompts?.[Symbol.iterator] !== 'function')
    throw badArgument('prompts', 'a path or a list', typeof prompts);
  const entries = [...prompts].map((item, index) => entryOf(item, `item ${index + 1}`, form));
  return entries.length > 0 ? identify(entries, 'the list', onWarning, form) : [];
}
