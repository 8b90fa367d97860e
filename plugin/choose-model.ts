// Finds a transformers.js package, and loads a model with it.
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { badArgument, CiphermaxError } from '../support/errors.js';
import { DEMO_MODEL_FOLDER } from '../models/demo.js';
import { checkHost, type Host, type HostModel, type HostTokenizer, type Loader } from './host.js';
import { loadSplit, type SplitModel } from './softmax/load.js';
import { downloadFolder, explainLoadFailure, findChatTemplate, type HostEnv, withCacheDir } from './model-files.js';

/** Which model to load, and with what. */
export interface ModelFlags {
  readonly model?: string;
  readonly dtype: string;
  readonly host?: keyof typeof HOST_PACKAGES;
}

interface ModelClass extends Loader<HostModel> {
  readonly MODEL_CLASS_MAPPINGS: readonly ReadonlyMap<string, unknown>[];
}

interface HostModule extends Host {
  readonly env: HostEnv & { readonly version: string };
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
  /** Gives the tokenizer the model's chat template, where that is in a file of its own. */
  loadChatTemplate(): Promise<void>;
  loadPlain(): Promise<HostModel>;
  loadSplit(): Promise<SplitModel>;
}

export const HOST_PACKAGES = { huggingface: '@huggingface/transformers', xenova: '@xenova/transformers' } as const;
const HUB_ID = /^\w[\w.-]*(\/\w[\w.-]*)?$/;

export async function chooseModel({ model, dtype, host: hostName }: ModelFlags): Promise<ChosenModel> {
  const location = model ?? DEMO_MODEL_FOLDER;
  const local = existsSync(location);
  if (local ? !existsSync(join(location, 'config.json')) : !HUB_ID.test(location)) {
    throw badArgument('--model', 'a Hugging Face model id or a folder with a config.json', location);
  }
  const [host, isOlder] = await importHost(hostName);
  if (isOlder && dtype !== 'fp32' && dtype !== 'q8') throw badArgument('--dtype', 'fp32 or q8 on this host', dtype);
  // The older host, and early releases of version 3, put this before every name, even an absolute path.
  if (local && (isOlder || /^3\.[0-4]\./.test(host.env.version))) host.env.localModelPath = '';
  const id = local ? resolve(location) : location;
  const cache_dir = downloadFolder(host.env, id);
  const options = { local_files_only: local, cache_dir, ...(isOlder ? { quantized: dtype === 'q8' } : { dtype }) };
  const name = model ?? 'the demo model';
  const explain = (cause: unknown): never => {
    throw explainLoadFailure(cause, name, { id, local });
  };

  const { model_type } = await host.AutoConfig.from_pretrained(id, options).catch(explain);
  const generator = [host.AutoModelForSeq2SeqLM, host.AutoModelForCausalLM].find((candidate) =>
    candidate.MODEL_CLASS_MAPPINGS.some((mapping) => mapping.has(model_type)),
  );
  const loadPlain = (): Promise<HostModel> => (generator ?? host.AutoModel).from_pretrained(id, options).catch(explain);
  const loadTokenizer = (): Promise<HostTokenizer> => host.AutoTokenizer.from_pretrained(id, options).catch(explain);
  const tokenizer = await withCacheDir(host.env, cache_dir, loadTokenizer);
  return {
    name,
    host,
    tokenizer,
    generates: generator !== undefined,
    loadChatTemplate: () => findChatTemplate(host.env, { id, local }, tokenizer),
    loadPlain,
    loadSplit: () => loadSplit(host, loadPlain, (loaded) => loaded),
  };
}

/** Both hosts are optional peers, so they are imported only when a command needs one. */
export async function importHost(name: ModelFlags['host']): Promise<[host: HostModule, isOlder: boolean]> {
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
