// Where a host looks for a model's files.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { hubAddress, tokenFor } from '../models/files/hub-settings.js';
import type { HubOptions } from '../models/files/hub.js';
import { cacheFolder } from '../support/paths.js';

/** The settings that both hosts keep in their `env`. */
export interface HostEnv extends Pick<HubOptions, 'allowLocalModels' | 'remotePathTemplate' | 'fetch'> {
  localModelPath: string;
  cacheDir: string | null;
  readonly allowRemoteModels: boolean;
  remoteHost: string;
}

/** The hosts' default lies inside their own package, which the next install wipes and which may be read-only. */
const HOST_DEFAULT_CACHE = /[\\/]transformers[\\/]\.cache[\\/]?$/;

/** The user's cache folder, unless the program has chosen another or the host has this model already. */
export function downloadFolder({ cacheDir }: HostEnv, id: string): string {
  const keep = cacheDir && (!HOST_DEFAULT_CACHE.test(cacheDir) || existsSync(join(cacheDir, id, 'tokenizer.json')));
  return keep ? cacheDir : join(cacheFolder(), 'models');
}

/** The hosts read neither HF_ENDPOINT nor a saved token. They send HF_TOKEN only to Hugging Face. */
export async function withHubSettings<T>(env: HostEnv, load: () => Promise<T>): Promise<T> {
  const { remoteHost } = env;
  const address = hubAddress(remoteHost);
  const saved = process.env.HF_TOKEN === undefined ? tokenFor(address) : undefined;
  env.remoteHost = address;
  if (saved) process.env.HF_TOKEN = saved;
  try {
    return await load();
  } finally {
    if (address !== remoteHost) env.remoteHost = remoteHost;
    if (saved) delete process.env.HF_TOKEN;
  }
}
