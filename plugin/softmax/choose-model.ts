// Loads the ONNX model that a command names.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { badArgument } from '../../support/errors.js';
import { DEMO_MODEL_FOLDER } from '../../models/demo.js';
import { downloadTokenizer, isDownloaded } from '../../models/files/download.js';
import { isHubOffline } from '../../models/files/hub-settings.js';
import { findLocal, mayDownload, reachHub } from '../../models/files/locate.js';
import { hasTokenizer } from '../../models/files/text-files.js';
import { refuseAdapter } from '../../models/files/weights.js';
import { completeGeneration } from '../generation/complete.js';
import { modelSettings } from '../generation/settings.js';
import { downloadFolder, withHubSettings } from '../host-env.js';
import { type Host, type HostModel, type HostTokenizer, isOlderHost, type Loader } from '../host.js';
import { importHost, type ModelFlags } from '../import-host.js';
import { loadSplit, type SplitModel } from './load.js';
import { explainLoadFailure } from './model-files.js';
import { readOptionalJson } from '../model-json.js';
import { readTemplate } from '../text/tokenizer-files.js';
import { noTokenizer, readTokenizer } from '../text/tokenizer.js';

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

export async function chooseModel({ model, dtype, host: hostName }: ModelFlags): Promise<ChosenModel> {
  const host = await importHost(hostName);
  const isOlder = isOlderHost(host);
  const { env } = host;
  if (isOlder && dtype !== 'fp32' && dtype !== 'q8') throw badArgument('--dtype', 'fp32 or q8 on this host', dtype);
  const name = model ?? 'the demo model';
  const location = model ?? DEMO_MODEL_FOLDER;
  const own = findLocal(location, 'config.json', { ...env, allowLocalModels: true });
  const local = own !== undefined;
  // Any other local model lies under env.localModelPath, where the host finds it by its name.
  const isPath = local && existsSync(location);
  // The older host, and early releases of version 3, put this before every name, even an absolute path.
  if (isPath && (isOlder || /^3\.[0-4]\./.test(env.version))) env.localModelPath = '';
  const id = isPath ? own : location;
  const cache_dir = downloadFolder(env, id);
  // The tokenizer's files go where the host keeps the model's others.
  const folder = own ?? join(cache_dir, id);
  if (!local && !existsSync(join(folder, 'tokenizer.json')) && !isDownloaded(folder, 'tokenizer'))
    await downloadTokenizer(reachHub(id, env), folder);

  const local_files_only = local || isHubOffline();
  const options = { local_files_only, cache_dir, ...(isOlder ? { quantized: dtype === 'q8' } : { dtype }) };
  async function load<T>(loader: Loader<T>): Promise<T> {
    const run = (): Promise<T> => loader.from_pretrained(id, options);
    return (local ? run() : withHubSettings(env, run)).catch((cause: unknown) => {
      // The host's own error for a broken file does not name it.
      if (cause instanceof SyntaxError) readOptionalJson(folder, 'generation_config.json');
      throw explainLoadFailure(cause, name, { folder, local });
    });
  }
  const { model_type } = await load(host.AutoConfig);
  const generator = [host.AutoModelForSeq2SeqLM, host.AutoModelForCausalLM].find((candidate) =>
    candidate.MODEL_CLASS_MAPPINGS.some((mapping) => mapping.has(model_type)),
  );
  refuseAdapter(folder, name);
  if (!hasTokenizer(folder)) throw noTokenizer(name);
  const tokenizer = readTokenizer(host, folder);
  async function loadPlain(): Promise<HostModel> {
    if (!generator) return load(host.AutoModel);
    const loaded = await load(generator);
    const defaults = modelSettings(loaded.config, loaded.generation_config ?? {}, name);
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
