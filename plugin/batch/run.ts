// The library form of `ciphermax batch`.
import type { SoftmaxOptions, SoftmaxService } from '../../attention/service/service.js';
import { Scheduler } from './scheduler.js';
import { checkLength, countCalls } from '../softmax/generation-length.js';
import { asChat, decodeContinuation, decodeReply, encodePrompt, requireChatTemplate } from '../chat.js';
import type { Message, PromptContent } from '../chat.js';
import { chooseModel } from '../choose-model.js';
import { entryOf, identify, type Prompt } from './prompt.js';
import { PROMPT_FORMATS, readPrompts } from './read.js';
import { ResultFile } from './results.js';
import { badArgument } from '../../support/errors.js';
import { contextLength, generateIds } from '../host.js';
import { encryptModel } from '../softmax/load.js';
import { generateOnModel } from './whole-model.js';
import { checkMode, type Mode } from '../tasks/mode.js';
import type { ModelOptions } from '../tasks/open.js';
import type { OpenDecoder } from '../tasks/sequences.js';
import { checkOptions, type PluginOptions } from '../softmax/options.js';

export interface BatchOptions extends Omit<ModelOptions, 'mergeWait'>, PluginOptions {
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
  /** How many prompts advance together and share jobs; 16 by default. */
  readonly batchSize?: number;
  /** How many such groups run at once; by default one for each worker of the queue, up to 8. */
  readonly groups?: number;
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
type PromptFields = { readonly prompt: string } | { readonly messages: readonly Message[] };

/** Where a batch's encrypted work goes. */
export interface BatchServices {
  openSoftmaxService(options: SoftmaxOptions): Promise<SoftmaxService>;
  openEncryptedDecoder: OpenDecoder;
  countWorkers(redis: string, signal?: AbortSignal, model?: string): Promise<number>;
}

export async function runPrompts(
  prompts: Prompts,
  options: BatchOptions,
  services: BatchServices,
): Promise<BatchSummary> {
  const plan = checkBatchOptions(options);
  const { model = 'the demo model', dtype, chat, maxNewTokens, params = 'n16', simulate = false, onProgress } = plan;
  const all = await listPrompts(prompts, plan);
  const results = await ResultFile.open(plan.out, {
    prompts: all,
    settings: { encrypt: plan.encrypt ?? 'softmax', model, dtype, maxNewTokens, params, simulate, chat },
    onWait: (message) => onProgress?.({ status: 'waiting', message }),
  });
  try {
    const open = all.filter(({ id }) => !results.has(id));
    for (const { id, error } of open) if (error) await results.write({ id, error });
    const runnable = open.filter((entry) => entry.prompt !== undefined);
    if (runnable.length > 0) await generateAll(runnable, all, results, plan, services);
    const errors = all.filter(({ id }) => results.hasError(id)).length;
    return { prompts: all.length, skipped: all.length - open.length, errors };
  } finally {
    await results.close();
  }
}

type Plan = BatchOptions & Required<Pick<BatchOptions, 'dtype' | 'chat' | 'maxNewTokens' | 'batchSize'>>;

function checkBatchOptions(options: BatchOptions): Plan {
  if (typeof options?.out !== 'string') throw badArgument('out', 'the path of a file', options?.out);
  const { dtype = 'fp32', chat = false, maxNewTokens = 8, batchSize = 16, groups = 1, format, host } = options;
  for (const [name, value] of Object.entries({ maxNewTokens, batchSize, groups })) {
    if (Number.isInteger(value) && value >= 1 && value <= MAX_COUNT) continue;
    throw badArgument(name, `a whole number from 1 to ${MAX_COUNT}`, value);
  }
  if (format !== undefined && !PROMPT_FORMATS.includes(format))
    throw badArgument('format', 'jsonl, csv or text', format);
  if (![undefined, 'huggingface', 'xenova'].includes(host)) throw badArgument('host', 'huggingface or xenova', host);
  if (typeof chat !== 'boolean') throw badArgument('chat', 'true or false', chat);
  checkMode(options, '', { onOutOfRange: options.onOutOfRange === 'widen' || undefined });
  return { ...options, dtype, chat, maxNewTokens, batchSize };
}

async function listPrompts(prompts: string | Iterable<unknown>, plan: Plan): Promise<Prompt[]> {
  const { format, signal, onProgress } = plan;
  if (typeof prompts === 'string') {
    return readPrompts(prompts, { format, signal, warn: (message) => onProgress?.({ status: 'warning', message }) });
  }
  if (typeof prompts?.[Symbol.iterator] !== 'function')
    throw badArgument('prompts', 'a path or a list', typeof prompts);
  const entries = [...prompts].map((item, index) => entryOf(item, `item ${index + 1}`));
  return entries.length > 0 ? identify(entries, 'the list') : [];
}

async function generateAll(
  prompts: Prompt[],
  all: readonly Prompt[],
  results: ResultFile,
  plan: Plan,
  services: BatchServices,
): Promise<void> {
  const { chat, maxNewTokens, batchSize, redis, simulate, signal } = plan;
  const settings = checkOptions(plan);
  const countGroups = async (digest?: string): Promise<number> => {
    if (plan.groups !== undefined || !redis || simulate) return plan.groups ?? 1;
    return Math.max(1, Math.min(await services.countWorkers(redis, signal, digest), MAX_DEFAULT_GROUPS));
  };
  if (plan.encrypt === 'model')
    return generateOnModel(
      prompts,
      results,
      { ...plan, countGroups, total: all.length },
      services.openEncryptedDecoder,
    );
  // Asking first also reports a Redis that is out of reach before the model loads.
  const groups = await countGroups();
  const { name, host, tokenizer, generates, loadChatTemplate, loadSplit } = await chooseModel(plan);
  if (!generates) throw badArgument('the model', 'one that generates text', name);
  const areChats = all.flatMap(({ prompt }) => (prompt === undefined ? [] : [chat || typeof prompt !== 'string']));
  if (areChats.includes(true)) await loadChatTemplate();
  // Among plain prompts, a chat that the model cannot take is that one prompt's error.
  if (!areChats.includes(false)) requireChatTemplate(tokenizer);
  const split = await loadSplit();
  const scheduler = new Scheduler({
    ...plan,
    total: all.length,
    open: prompts.length,
    callsEach: countCalls(split, maxNewTokens),
  });
  // Each group merges its own requests, and a timed wait on top would join groups that are meant for other workers.
  const service = { ...plan, mergeWait: 0, onProgress: scheduler.hear };
  const openService = async (): Promise<SoftmaxService> => scheduler.attach(await services.openSoftmaxService(service));
  await encryptModel(split, async () => tokenizer, openService, settings);
  const config = { max_new_tokens: maxNewTokens, do_sample: false, num_beams: 1 };

  async function generate(prompt: PromptContent): Promise<string> {
    const ids = encodePrompt(tokenizer, prompt);
    checkLength(ids.length, maxNewTokens, contextLength(split.model, tokenizer), split);
    const tokens = await generateIds(host, split.model, ids, config);
    if (typeof prompt !== 'string') return decodeReply(tokenizer, ids, tokens);
    if (split.model.config.is_encoder_decoder) return tokenizer.decode(tokens, { skip_special_tokens: true });
    return decodeContinuation(tokenizer, prompt, ids, tokens);
  }

  try {
    await scheduler.run(prompts, { batchSize, groups }, async ({ id, prompt }) => {
      const outcome = await generate(asChat(prompt!, chat)).then(
        (text) => ({ text }),
        (error: unknown) => ({ error: scheduler.blameOnPrompt(error) }),
      );
      await results.write({ id, ...outcome });
    });
  } finally {
    await split.model.dispose();
  }
}
