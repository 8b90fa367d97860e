// From a model's name to its folder: a local one, or a hub's model in the cache.
import { existsSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { cacheFolder } from '../../support/paths.js';
import type { ModelConfig } from './config.js';
import { downloadModel, downloadTokenizer, isDownloaded } from './download.js';
import { isHubOffline } from './hub-settings.js';
import { HUB_ID, HubModel, type HubOptions } from './hub.js';
import { TOKENIZER_MARKS } from './text-files.js';
import { refuseAdapter } from './weights.js';

export interface LocateOptions extends HubOptions {
  readonly cacheDir?: string;
  /** May refuse the model before its weights are fetched. */
  readonly checkConfig?: (config: ModelConfig) => void;
}

const EXPECTED = 'a Hugging Face model id or a folder with a config.json';

/** The absolute path of the folder that `name` stands for. A hub id is downloaded once, and then works offline. */
export async function locateModel(name: string, options: LocateOptions): Promise<string> {
  const local = findLocal(name, 'config.json', options);
  if (local) return local;
  const folder = cachedFolder('safetensors', name, options);
  if (!isDownloaded(folder, 'model')) await downloadModel(reachHub(name, options), folder, options.checkConfig);
  return folder;
}

/** The same for a tokenizer, for which no weights are fetched. */
export async function locateTokenizer(name: string, options: LocateOptions): Promise<string> {
  const local = findLocal(name, TOKENIZER_MARKS, options);
  if (local) return local;
  const ofModel = cachedFolder('safetensors', name, options);
  if (isDownloaded(ofModel, 'model')) return ofModel;
  const folder = cachedFolder('tokenizers', name, options);
  if (!isDownloaded(folder, 'tokenizer')) await downloadTokenizer(reachHub(name, options), folder);
  return folder;
}

/** The first local folder of this name with any of `files`. Throws if there is none and the name is not for the hub. */
export function findLocal(name: string, files: string | readonly string[], options: HubOptions): string | undefined {
  const { allowLocalModels = true, localModelPath, subfolder = '' } = options;
  if (typeof name !== 'string' || name === '') throw badArgument('the model', EXPECTED, name);
  const isId = HUB_ID.test(name);
  const mayBeLocal = allowLocalModels || !isId;
  const places = localModelPath ? [join(localModelPath, name), name] : [name];
  const marks = [files].flat();
  const found = mayBeLocal && places.find((place) => marks.some((file) => existsSync(join(place, subfolder, file))));
  if (found) return resolve(found, subfolder);
  // The name of a user's file or folder is never sent to the hub.
  const isOwn = existsSync(name) && (mayBeLocal || !statSync(name).isDirectory());
  if (isOwn) throw notAModel(name, subfolder, marks[0]);
  if (!isId) throw badArgument('the model', EXPECTED, name);
  return undefined;
}

function notAModel(name: string, subfolder: string, file: string): CiphermaxError {
  const folder = join(name, subfolder);
  refuseAdapter(folder);
  const fault = (cause: string): CiphermaxError =>
    new CiphermaxError('BAD_ARGUMENT', `Expected the model to be ${EXPECTED}, but ${cause}.`);
  if (!statSync(name).isDirectory()) return fault(`${name} is a file. Name the folder that holds the model`);
  if (existsSync(join(folder, 'client', file)))
    return fault(`${folder} holds both halves of a compiled model. Name its client or its server folder`);
  const shadow = HUB_ID.test(name) ? ". For the hub's model of that name, run this in another folder" : '';
  return fault(`the ${subfolder ? 'subfolder' : 'folder'} ${folder} has no ${file}${shadow}`);
}

function cachedFolder(kind: string, name: string, { cacheDir, revision = 'main', subfolder }: LocateOptions): string {
  if (typeof revision !== 'string' || !/^\w/.test(revision))
    throw badArgument('revision', 'a branch, a tag or a commit', revision);
  // No revision has a colon.
  const version = subfolder ? `${revision}:${subfolder}` : revision;
  const cache = cacheDir ?? join(cacheFolder(), 'models');
  return resolve(cache, kind, encodeURIComponent(name), encodeURIComponent(version));
}

export function mayDownload({ allowRemoteModels }: HubOptions): boolean {
  return allowRemoteModels !== false && !isHubOffline();
}

/** Throws if nothing may be downloaded. */
export function reachHub(name: string, options: HubOptions): HubModel {
  if (mayDownload(options)) return new HubModel(name, options);
  const cause = `${name} is neither a local folder nor in the cache, and remote models are turned off`;
  const remedy = isHubOffline()
    ? 'Unset HF_HUB_OFFLINE and TRANSFORMERS_OFFLINE'
    : 'Set env.allowRemoteModels, and leave out local_files_only';
  throw new CiphermaxError('BAD_FILE', `${cause}. ${remedy}.`);
}
