// Where the commands find a model's files, and what they say when one is missing.
import { existsSync, readdirSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { CiphermaxError } from '../support/errors.js';
import { cacheFolder } from '../support/paths.js';
import type { HostTokenizer } from './host.js';

/** The settings that both hosts keep in their `env`. */
export interface HostEnv {
  localModelPath: string;
  cacheDir: string | null;
  readonly allowRemoteModels: boolean;
  readonly remoteHost: string;
}

/** A hub id, or the absolute path of a folder. */
export interface ModelLocation {
  readonly id: string;
  readonly local: boolean;
}

/** The hosts' default lies inside their own package, which the next install wipes and which may be read-only. */
const HOST_DEFAULT_CACHE = /[\\/]transformers[\\/]\.cache[\\/]?$/;
const TEMPLATE_FILE = 'chat_template.jinja';
const TEMPLATE_TIMEOUT_MS = 30_000;

/** The user's cache folder, unless the program has chosen another or the host has this model already. */
export function downloadFolder({ cacheDir }: HostEnv, id: string): string {
  const keep = cacheDir && (!HOST_DEFAULT_CACHE.test(cacheDir) || existsSync(join(cacheDir, id, 'tokenizer.json')));
  return keep ? cacheDir : join(cacheFolder(), 'models');
}

/** The newer host looks for a tokenizer's files in `env.cacheDir` whatever `cache_dir` says, and so fails offline. */
export async function withCacheDir<T>(env: HostEnv, folder: string, load: () => Promise<T>): Promise<T> {
  const before = env.cacheDir;
  if (before === folder) return load();
  env.cacheDir = folder;
  return load().finally(() => (env.cacheDir = before));
}

/** Python's transformers now saves the template in a file of its own, which neither host's tokenizer reads. */
export async function findChatTemplate(env: HostEnv, model: ModelLocation, tokenizer: HostTokenizer): Promise<void> {
  if (tokenizer.chat_template) return;
  const template = model.local
    ? await readFile(join(model.id, TEMPLATE_FILE), 'utf8').catch(() => undefined)
    : await downloadTemplate(env, model.id);
  if (template) Object.assign(tokenizer, { chat_template: template });
}

async function downloadTemplate({ allowRemoteModels, remoteHost }: HostEnv, id: string): Promise<string | undefined> {
  if (!allowRemoteModels) return undefined;
  const url = `${remoteHost.replace(/\/$/, '')}/${id}/resolve/main/${TEMPLATE_FILE}`;
  const response = await fetch(url, { signal: AbortSignal.timeout(TEMPLATE_TIMEOUT_MS) }).catch((cause: unknown) => {
    const remedy = 'Check the connection, or give --model a folder that holds the file.';
    throw new CiphermaxError('BAD_FILE', `Cannot download the ${TEMPLATE_FILE} of ${id}. ${remedy}`, { cause });
  });
  return response.ok ? response.text() : undefined;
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
    'A LLaMa in safetensors needs no export with --encrypt model.'
  );
}
