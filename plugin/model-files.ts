// Where the commands find a model's files, and what they say when one is missing.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { hubAddress, tokenFor } from '../models/files/hub-settings.js';
import type { HubOptions } from '../models/files/hub.js';
import { CiphermaxError } from '../support/errors.js';
import { cacheFolder } from '../support/paths.js';

/** The settings that both hosts keep in their `env`. */
export interface HostEnv extends Pick<HubOptions, 'allowLocalModels' | 'remotePathTemplate' | 'fetch'> {
  localModelPath: string;
  cacheDir: string | null;
  readonly allowRemoteModels: boolean;
  remoteHost: string;
}

/** A hub id, or the absolute path of a folder. */
export interface ModelLocation {
  readonly id: string;
  readonly local: boolean;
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

/** Turns a host's failure to load into an error with a remedy. */
export function explainLoadFailure(cause: unknown, name: string, model: ModelLocation): CiphermaxError {
  if (cause instanceof CiphermaxError) return cause;
  const reason = String(cause instanceof Error ? cause.message : cause).replace(/\.$/, '');
  // Both hosts word a missing file in these ways, and end with its path or address in quotation marks.
  const missing = /(?:not found locally|Could not locate|access to file).*[\\/](onnx[\\/][^\\/]+\.onnx)"$/.exec(reason);
  const message = missing
    ? describeMissingGraph(name, model, missing[1])
    : `Cannot load ${name}: ${reason}. Check the name, and that it has a tokenizer.json and an onnx folder.`;
  return new CiphermaxError('BAD_FILE', message, { cause });
}

function describeMissingGraph(name: string, { id, local }: ModelLocation, file: string): string {
  const graphsIn = (folder: string): string[] =>
    local && existsSync(folder) ? readdirSync(folder).filter((entry) => entry.endsWith('.onnx')) : [];
  const cause = `Cannot load ${name}: it has no ONNX file ${file}.`;
  const others = graphsIn(join(id, 'onnx'));
  if (others.length > 0) {
    return `${cause} Its onnx folder holds ${others.join(', ')}. It needs a file for --dtype and --host, so change those.`;
  }
  if (graphsIn(id).length > 0) return `${cause} Move its .onnx files, and their data, into a subfolder named onnx.`;
  return (
    `${cause} ${local ? 'Export' : 'Try another --dtype, or export'} it with ` +
    '`optimum-cli export onnx --model MODEL DIR` and move the .onnx files into DIR/onnx. ' +
    'A decoder in safetensors may need no export with --encrypt model.'
  );
}
