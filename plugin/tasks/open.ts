// From a model's name to its files, its tokenizer and its ranges. Nothing here makes a key.
import type { SoftmaxOptions } from '../../attention/service/service.js';
import { paramsNamed } from '../../he/params.js';
import { isEncoder } from '../../models/blocks/encoder.js';
import { DEMO_MODEL_FOLDER } from '../../models/demo.js';
import { builtInSequences } from '../../models/compile/calibration-text.js';
import { builtInTexts } from '../../models/compile/encoder-text.js';
import type { ModelConfig } from '../../models/files/config.js';
import type { ClientModel } from '../../models/run/conversation.js';
import { locateModel } from '../../models/files/locate.js';
import { type ModelFolder, openModelFolder } from '../../models/files/folders.js';
import { leastMemory } from '../../models/compile/predict.js';
import type { ServedModel } from '../../models/files/served.js';
import { cachedRanges } from '../../models/compile/ranges-cache.js';
import { countWeights } from '../../models/files/outline.js';
import type { Checkpoint } from '../../models/files/weights.js';
import { fetchClientHalf, checkParams, locateOnGateway, onlyModel } from '../../models/remote/client-half.js';
import { Gateway, type GatewayOptions } from '../../models/remote/connection.js';
import type { ListedModel } from '../../models/remote/protocol.js';
import type { ModelRanges } from '../../models/files/ranges.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { formatBytes, totalMemory } from '../../support/memory.js';
import { importHost, type ModelFlags } from '../import-host.js';
import { modelSettings, type Settings } from '../generation/settings.js';
import type { Host } from '../host.js';
import { type Json, readOptionalJson } from '../model-json.js';
import { type LoadOptions, locateOptions } from './load-options.js';
import { requireTask, type Task } from './task-names.js';
import { type ModelText, openModelText } from './tokenizer.js';

export interface ModelOptions extends SoftmaxOptions, GatewayOptions {
  /** Public text that prompts start with. The worker sees it, and runs it in the clear. */
  readonly prefix?: string;
  /** The most tokens of a text, or of a prompt and its continuation; by default all that the model takes. */
  readonly context?: number;
}

export interface OpenedModel extends ModelText {
  /** What messages call it. */
  readonly name: string;
  readonly host: Host;
  readonly folder: ModelFolder;
  readonly context: number;
  /** Read once, since the folder may be compiled again meanwhile. */
  readonly files: { readonly config: Json; readonly generation_config: Json };
  /** The defaults of generation in those files. */
  readonly generation: Settings;
  readonly options: ModelOptions;
}

export function checkModelOptions(options: ModelOptions): void {
  if (typeof options !== 'object' || options === null) throw badArgument('options', 'an object', options);
  const { prefix, context, params } = options;
  if (prefix !== undefined && typeof prefix !== 'string') throw badArgument('prefix', 'text', typeof prefix);
  if (context !== undefined && !(Number.isInteger(context) && context >= 1))
    throw badArgument('context', 'a whole number of tokens, at least 1', context);
  paramsNamed(params);
  checkGatewayOptions(options);
}

function checkGatewayOptions({ server, token, redis, simulate, device }: ModelOptions): void {
  if (server === undefined && token)
    throw new CiphermaxError('BAD_ARGUMENT', '`token` is for a gateway. Give its URL as `server`.');
  const [other] =
    Object.entries({ redis, simulate, device: device !== 'auto' && device }).find(([, value]) => value) ?? [];
  if (server === undefined || !other) return;
  throw new CiphermaxError('BAD_ARGUMENT', `A gateway has its own workers. Leave out \`server\` or \`${other}\`.`);
}

/** Whether the weights are with workers elsewhere: behind a queue, or behind a gateway. */
export const isRemote = ({ redis, server }: ModelOptions): boolean => redis !== undefined || server !== undefined;

/** The folder of a gateway's model. */
export function locateServed(name: string, options: ModelOptions): Promise<string> {
  return locateOnGateway(new Gateway(options), name, paramsNamed(options.params).name, options);
}

/** With `tasks`, a model that does none of them is refused before its weights are fetched. */
export async function openModel(
  host: Host,
  name: string,
  options: ModelOptions,
  load: LoadOptions = {},
  tasks?: readonly Task[],
): Promise<OpenedModel> {
  checkModelOptions(options);
  options.signal?.throwIfAborted();
  const locate: Locate =
    options.server === undefined
      ? (checkConfig) => locateModel(name, { ...locateOptions(host, name, load, options), checkConfig })
      : () => locateServed(name, options);
  return openLocated(host, name, locate, options, tasks);
}

export function openListedModel(
  host: Host,
  gateway: Gateway,
  model: ListedModel,
  options: ModelOptions,
): Promise<OpenedModel> {
  checkParams(gateway, model, paramsNamed(options.params).name);
  return openLocated(host, model.name, () => fetchClientHalf(gateway, model, options), options);
}

/** Gives a model's folder. `checkConfig` may refuse it before its weights are fetched. */
type Locate = (checkConfig: (config: ModelConfig) => void) => Promise<string>;

async function openLocated(
  host: Host,
  name: string,
  locate: Locate,
  options: ModelOptions,
  tasks?: readonly Task[],
): Promise<OpenedModel> {
  const checkConfig = (config: ModelConfig, holdsWeights = true): void => {
    if (tasks) requireTask(name, config, tasks);
    if (options.prefix && isEncoder(config))
      throw new CiphermaxError(
        'BAD_ARGUMENT',
        `${name} is an encoder, which has no public prefix. Leave out \`prefix\`.`,
      );
    if (holdsWeights) checkFits(name, 'Its weights need', 4 * countWeights(config));
  };
  const path = await locate(checkConfig);
  const folder = await openModelFolder(path, options.signal);
  checkConfig(folder.config, folder.checkpoint !== undefined && !isRemote(options));

  const most = folder.compiled?.context ?? folder.config.context;
  const { context = most } = options;
  if (context > most) {
    const source = most < folder.config.context ? 'was compiled for' : 'takes';
    throw badArgument('context', `at most the ${most} tokens that the model ${source}`, context);
  }
  const files = {
    config: readOptionalJson(path, 'config.json'),
    generation_config: readOptionalJson(path, 'generation_config.json'),
  };
  const generation = modelSettings(files.config, files.generation_config, name);
  const text = openModelText(host, path);
  folder.checkInPlace();
  return { name, host, folder, context, files, generation, options, ...text };
}

/** For the commands, which choose a host themselves and have a default model. */
export async function openChosenModel(
  { model, host }: Pick<ModelFlags, 'model' | 'host'>,
  options: ModelOptions,
  tasks?: readonly Task[],
): Promise<OpenedModel> {
  checkModelOptions(options);
  if (options.server !== undefined) {
    const name = model ?? (await onlyModel(new Gateway(options), options));
    return openModel(await importHost(host), name, options, {}, tasks);
  }
  const opened = await openModel(await importHost(host), model ?? DEMO_MODEL_FOLDER, options, {}, tasks);
  return { ...opened, name: model ?? 'the demo model' };
}

export function requireWeights({ name, folder }: OpenedModel, purpose: string): Checkpoint {
  if (folder.checkpoint) return folder.checkpoint;
  const cause = `${name} is the client half of a model, without the weights that ${purpose} needs`;
  throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Name the server half, or the original model.`);
}

/** A model that was not compiled is calibrated on built-in text. */
export async function rangesOf({
  folder,
  codec,
  context,
  options,
}: OpenedModel): Promise<{ digest: string; ranges: ModelRanges }> {
  const { config, compiled, checkpoint } = folder;
  const builtIn = isEncoder(config) ? builtInTexts : builtInSequences;
  return compiled ?? cachedRanges(checkpoint!, builtIn(config, codec, context), options);
}

/** What the client and a worker in this process need. */
export async function withRanges(opened: OpenedModel): Promise<{ client: ClientModel; served?: ServedModel }> {
  const { name, folder, context, options } = opened;
  const { config, embedding, compiled, checkpoint } = folder;
  const queued = isRemote(options);
  if (!queued && !checkpoint) {
    const cause = `${name} is the client half of a model, and has no weights`;
    throw new CiphermaxError(
      'BAD_ARGUMENT',
      `${cause}. Give \`server\` (--server) or \`redis\` (--redis), or name the server half.`,
    );
  }
  if (queued && !compiled) {
    const remedy = 'Run `ciphermax compile`, start a worker with DIR/server, and name DIR/client here.';
    throw new CiphermaxError('BAD_ARGUMENT', `Workers behind a queue serve only compiled models. ${remedy}`);
  }
  const { digest, ranges } = await rangesOf(opened);
  return {
    client: { digest, config, ranges, context, embedding },
    served: queued ? undefined : { digest, files: checkpoint!.files, ranges, context },
  };
}

/** Refuses a sequence that the context cannot hold. */
export function checkContext({ context, options }: OpenedModel, prompt: number, added = 0): void {
  if (prompt === 0) throw new CiphermaxError('BAD_ARGUMENT', 'The prompt is empty, and this model needs one.');
  if (prompt + added <= context) return;
  const cause = `A prompt of ${prompt} tokens${added ? ` and ${added} new ones do` : ' does'} not fit`;
  const raise = options.context === undefined ? '' : ', or raise the context';
  const remedy = `Shorten the prompt${added ? ' or ask for fewer new tokens' : ''}${raise}.`;
  throw new CiphermaxError('TOO_LARGE', `${cause} the model's context of ${context}. ${remedy}`);
}

/** Refuses a sequence of `length` tokens that a worker in this process could not hold. */
export function checkWorkerMemory({ name, options }: OpenedModel, model: ClientModel, length: number): void {
  if (options.simulate || isRemote(options)) return;
  checkFits(name, `With ${length} tokens it needs`, leastMemory(paramsNamed(options.params), model.config, length));
}

/** Against all memory, not what is free: an earlier call's keys and caches may be holding the rest. */
function checkFits(name: string, need: string, bytes: number): void {
  const total = totalMemory();
  if (bytes <= total) return;
  const cause = `${need} about ${formatBytes(bytes)} of memory, and there are ${formatBytes(total)}`;
  const remedy = 'Choose a smaller model, or compile it elsewhere and serve it from a larger worker.';
  throw new CiphermaxError('TOO_LARGE', `This machine is too small for ${name}. ${cause}. ${remedy}`);
}
