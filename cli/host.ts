import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { badArgument, CiphermaxError } from '../he/errors.js';
import { DEMO_MODEL_FOLDER } from '../models/demo.js';
import { checkHost, type Host, type HostModel, type HostTokenizer, type Loader } from '../plugin/host.js';
import { loadSplit, type SplitModel } from '../plugin/load.js';
import { checkOptions, type Settings } from '../plugin/options.js';
import type { CommandContext } from './command.js';
import { openInput } from './input-file.js';
import { decodeText } from './text-file.js';

/** The values of the flags that `addModelOptions` adds. */
export interface ModelFlags {
  readonly model?: string;
  readonly dtype: string;
  readonly host?: keyof typeof HOST_PACKAGES;
}

/** The values of the flags that `addRangeOptions` adds. */
export interface RangeFlags {
  readonly profile?: string;
  readonly widen?: boolean;
}

interface ModelClass extends Loader<HostModel> {
  readonly MODEL_CLASS_MAPPINGS: readonly ReadonlyMap<string, unknown>[];
}

interface HostModule extends Host {
  readonly env: { localModelPath: string };
  readonly AutoConfig: Loader<{ readonly model_type: string }>;
  readonly AutoModel: ModelClass;
  readonly AutoModelForCausalLM: ModelClass;
  readonly AutoModelForSeq2SeqLM: ModelClass;
}

/** A model that the flags name, with its tokenizer loaded and its weights not yet. */
export interface ChosenModel {
  readonly name: string;
  readonly host: Host;
  readonly tokenizer: HostTokenizer;
  readonly generates: boolean;
  loadPlain(): Promise<HostModel>;
  loadSplit(): Promise<SplitModel>;
}

export const HOST_PACKAGES = { huggingface: '@huggingface/transformers', xenova: '@xenova/transformers' } as const;
const HUB_ID = /^\w[\w.-]*(\/\w[\w.-]*)?$/;
const MAX_TEXT_BYTES = 1 << 20;

export function addModelOptions(
  command: Command,
  description = 'a Hugging Face model id or a local folder (default: the embedded demo model)',
): Command {
  const dtype = new Option('--dtype <name>', "which of the model's ONNX files to load");
  const host = new Option('--host <name>', 'the transformers.js package to use (default: the first one installed)');
  return command
    .option('--model <id|dir>', description)
    .addOption(dtype.choices(['fp32', 'fp16', 'q8', 'int8', 'uint8', 'q4', 'q4f16', 'bnb4']).default('fp32'))
    .addOption(host.choices(Object.keys(HOST_PACKAGES)));
}

export function addRangeOptions(command: Command): Command {
  return command
    .option('--profile <file>', 'ranges from `ciphermax calibrate`, in place of the built-in calibration')
    .option('--widen', 'widen a range that a score has left instead of failing; the worker can see that');
}

export function pluginSettings({ profile, widen }: RangeFlags, { progress, signal }: CommandContext): Settings {
  return checkOptions({ profile, onOutOfRange: widen ? 'widen' : 'error', onProgress: progress.report, signal });
}

export async function chooseModel({ model, dtype, host: hostName }: ModelFlags): Promise<ChosenModel> {
  const location = model ?? DEMO_MODEL_FOLDER;
  const local = existsSync(location);
  if (local ? !existsSync(join(location, 'config.json')) : !HUB_ID.test(location)) {
    throw badArgument('--model', 'a Hugging Face model id or a folder with a config.json', location);
  }
  const [host, isOlder] = await importHost(hostName);
  if (isOlder && dtype !== 'fp32' && dtype !== 'q8') throw badArgument('--dtype', 'fp32 or q8 on this host', dtype);
  // The older host puts this before every name, even an absolute path.
  if (isOlder && local) host.env.localModelPath = '';
  const options = { local_files_only: local, ...(isOlder ? { quantized: dtype === 'q8' } : { dtype }) };
  const id = local ? resolve(location) : location;
  const name = model ?? 'the demo model';
  const explain = (cause: unknown): never => {
    if (cause instanceof CiphermaxError) throw cause;
    const reason = String(cause instanceof Error ? cause.message : cause).replace(/\.$/, '');
    const remedy = 'Check the name, and that it has a tokenizer.json and an onnx folder with a file for --dtype.';
    throw new CiphermaxError('BAD_FILE', `Cannot load ${name}: ${reason}. ${remedy}`, { cause });
  };

  const { model_type } = await host.AutoConfig.from_pretrained(id, options).catch(explain);
  const generator = [host.AutoModelForSeq2SeqLM, host.AutoModelForCausalLM].find((candidate) =>
    candidate.MODEL_CLASS_MAPPINGS.some((mapping) => mapping.has(model_type)),
  );
  const loadPlain = (): Promise<HostModel> => (generator ?? host.AutoModel).from_pretrained(id, options).catch(explain);
  return {
    name,
    host,
    tokenizer: await host.AutoTokenizer.from_pretrained(id, options).catch(explain),
    generates: generator !== undefined,
    loadPlain,
    loadSplit: () => loadSplit(host, loadPlain, (loaded) => loaded),
  };
}

/** Both hosts are optional peers, so they are imported only when a command needs one. */
async function importHost(name: ModelFlags['host']): Promise<[host: HostModule, isOlder: boolean]> {
  process.env.ORT_DISABLE_TELEMETRY = '1';
  const packages = name ? [HOST_PACKAGES[name]] : Object.values(HOST_PACKAGES);
  for (const candidate of packages) {
    try {
      return [checkHost(await import(candidate)) as HostModule, candidate === HOST_PACKAGES.xenova];
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_MODULE_NOT_FOUND') throw error;
    }
  }
  throw new CiphermaxError('MISSING_PACKAGE', `This command runs a model. Run \`npm install ${packages[0]}\`.`);
}

/** The text of a user's file, or of standard input for `-`. */
export async function readSample(path: string, signal: AbortSignal): Promise<string> {
  const input = openInput(path, MAX_TEXT_BYTES, signal);
  let text = '';
  for await (const piece of decodeText(input)) text += piece;
  if (!text.trim()) throw new CiphermaxError('BAD_FILE', `${input.name} holds no text. Give a file with sample text.`);
  return text.trim();
}
