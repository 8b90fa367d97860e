// Finds a transformers.js package, and loads a model with it.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { badArgument, CiphermaxError } from '../support/errors.js';
import { DEMO_MODEL_FOLDER } from '../models/demo.js';
import { downloadTokenizer, isDownloaded } from '../models/files/download.js';
import { isHubOffline } from '../models/files/hub-settings.js';
import { findLocal, mayDownload, reachHub } from '../models/files/locate.js';
import { refuseAdapter } from '../models/files/weights.js';
import { completeGeneration } from './generation/complete.js';
import { modelSettings } from './generation/settings.js';
import { checkHost, type Host, type HostModel, type HostTokenizer, type Loader } from './host.js';
import { loadSplit, type SplitModel } from './softmax/load.js';
import { downloadFolder, explainLoadFailure, type HostEnv, withHubSettings } from './model-files.js';
import { readOptionalJson } from './model-json.js';
import { readTemplate } from './text/tokenizer-files.js';
import { noTokenizer, readTokenizer } from './text/tokenizer.js';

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
  /** Where its files are, or will be once they are downloaded. */
  readonly folder: string;
  readonly tokenizer: HostTokenizer;
  readonly generates: boolean;
  /** Fetches chat_template.jinja if the host filled the cache, since no host downloads that file. */
  loadChatTemplate(): Promise<void>;
  loadPlain(): Promise<HostModel>;
  loadSplit(): Promise<SplitModel>;
}

export const HOST_PACKAGES = { huggingface: '@huggingface/transformers', xenova: '@xenova/transformers' } as const;

export async function chooseModel({ model, dtype, host: hostName }: ModelFlags): Promise<ChosenModel> {
  const [host, isOlder] = await importHost(hostName);
  const { env } = host;
  if (isOlder && dtype !== 'fp32' && dtype !== 'q8') throw badArgument('--dtype', 'fp32 or q8 on this host', dtype);
  const name = model ?? 'the demo model';
  const location = model ?? DEMO_MODEL_FOLDER;
  const own = findLocal(location, 'config.json', { ...env, allowLocalModels: true });
  const local = own !== undefined;
  // The older host, and early releases of version 3, put this before every name, even an absolute path.
  if (local && (isOlder || /^3\.[0-4]\./.test(env.version))) env.localModelPath = '';
  const id = own ?? location;
  const cache_dir = downloadFolder(env, id);
  // The tokenizer's files go where the host keeps the model's others.
  const folder = own ?? join(cache_dir, id);
  if (!local && !existsSync(join(folder, 'tokenizer.json'))) await downloadTokenizer(reachHub(id, env), folder);

  const local_files_only = local || isHubOffline();
  const options = { local_files_only, cache_dir, ...(isOlder ? { quantized: dtype === 'q8' } : { dtype }) };
  async function load<T>(loader: Loader<T>): Promise<T> {
    const run = (): Promise<T> => loader.from_pretrained(id, options);
    return (local ? run() : withHubSettings(env, run)).catch((cause: unknown) => {
      throw explainLoadFailure(cause, name, { id, local });
    });
  }
  const { model_type } = await load(host.AutoConfig);
  const generator = [host.AutoModelForSeq2SeqLM, host.AutoModelForCausalLM].find((candidate) =>
    candidate.MODEL_CLASS_MAPPINGS.some((mapping) => mapping.has(model_type)),
  );
  refuseAdapter(folder, name);
  if (!existsSync(join(folder, 'tokenizer.json'))) throw noTokenizer(name);
  const tokenizer = readTokenizer(host, folder);
  async function loadPlain(): Promise<HostModel> {
    if (!generator) return load(host.AutoModel);
    const loaded = await load(generator);
    // The hosts take a generation_config.json that they cannot parse for an absent one.
    const ofGeneration = local ? readOptionalJson(folder, 'generation_config.json') : (loaded.generation_config ?? {});
    const defaults = modelSettings(loaded.config, ofGeneration, name);
    completeGeneration(loaded, { defaults, tokenizer, takesTopP: false });
    return loaded;
  }
  return {
    name,
    host,
    folder,
    tokenizer,
    generates: generator !== undefined,
    async loadChatTemplate() {
      if (local || isDownloaded(folder, 'tokenizer') || !mayDownload(env)) return;
      await downloadTokenizer(reachHub(id, env), folder);
      const chat_template = readTemplate(join(folder, 'chat_template.jinja')) ?? tokenizer.chat_template;
      Object.assign(tokenizer, { chat_template });
    },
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
