// Which files of a model are fetched from a hub, and when their folder is complete.
import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { explainPathError } from '../../support/file-errors.js';
import { writeOutput } from '../../support/output-file.js';
import { type ModelConfig, readModelConfig } from './config.js';
import type { HubModel } from './hub.js';
import { transfer } from './transfer.js';
import {
  ADAPTER_FILE,
  INDEX_FILE,
  noSafetensors,
  readModelJson,
  readShardNames,
  WEIGHTS_FILE,
  refuseAdapter,
} from './weights.js';

/** A tokenizer's files, of which any may be absent. tokenizer.json comes last, so the others are there if it is. */
const TOKENIZER_FILES = ['tokenizer_config.json', 'special_tokens_map.json', 'chat_template.jinja', 'tokenizer.json'];
/** What a model has besides its config and weights. */
export const TEXT_FILES = [...TOKENIZER_FILES, 'generation_config.json'];

/** Written last. Without it a folder holds whole files, but maybe not all. */
const COMPLETE = { model: '.complete', tokenizer: '.tokenizer-complete' };
/** The commit that the folder's files come from. */
const COMMIT = '.commit';

export function isDownloaded(folder: string, what: keyof typeof COMPLETE): boolean {
  return existsSync(join(folder, COMPLETE.model)) || existsSync(join(folder, COMPLETE[what]));
}

/** `checkConfig` may refuse the model before its weights are fetched. */
export function downloadModel(
  hub: HubModel,
  folder: string,
  checkConfig?: (config: ModelConfig) => void,
): Promise<void> {
  return completeFolder(folder, 'model', async () => {
    const { id } = hub;
    await startWithConfig(hub, folder);
    const config = readModelConfig(readModelJson(join(folder, 'config.json')), `The config.json of ${id}`);
    checkConfig?.(config);
    for (const file of [ADAPTER_FILE, ...TEXT_FILES]) await obtain(hub, file, folder);
    refuseAdapter(folder, id);
    await obtainWeights(hub, folder);
  });
}

/** With config.json, which names the tokenizer's class where its own files do not. Files in the folder are kept. */
export function downloadTokenizer(hub: HubModel, folder: string): Promise<void> {
  return completeFolder(folder, 'tokenizer', async () => {
    await mkdir(folder, { recursive: true });
    for (const file of ['config.json', ...TOKENIZER_FILES]) await obtain(hub, file, folder);
    if (!existsSync(join(folder, 'tokenizer.json')))
      throw hub.failure('the hub has no tokenizer.json for it', 'Check the name and the revision');
  });
}

async function completeFolder(folder: string, what: keyof typeof COMPLETE, fill: () => Promise<void>): Promise<void> {
  try {
    await fill();
    await writeOutput(join(folder, COMPLETE[what]), []);
    for (const name of await readdir(folder)) if (name.endsWith('.part')) await rm(join(folder, name), { force: true });
  } catch (error) {
    throw explainPathError(error, 'write', folder, 'set CIPHERMAX_CACHE');
  }
}

/** Its answer names the commit. The files of an earlier attempt are kept, unless the branch has moved since. */
async function startWithConfig(hub: HubModel, folder: string): Promise<void> {
  const answer = await hub.request('config.json');
  const { ok, status } = answer.response;
  if (status === 403) throw hub.refusal('config.json', status);
  if (ok) {
    const { commit = '' } = hub;
    await mkdir(folder, { recursive: true });
    const earlier = await readFile(join(folder, COMMIT), 'utf8').catch(() => commit);
    if (earlier !== commit) for (const name of await readdir(folder)) await rm(join(folder, name), { force: true });
    await writeOutput(join(folder, COMMIT), [commit]);
  }
  if (await transfer(hub, 'config.json', folder, answer)) return;
  if (ok) throw hub.failure('the hub sends a page of HTML for config.json', 'Check the name, the mirror and any proxy');
  throw hub.failure('the hub has no config.json for it', 'Check the name, the revision and the subfolder');
}

async function obtainWeights(hub: HubModel, folder: string): Promise<void> {
  if (existsSync(join(folder, WEIGHTS_FILE))) return;
  const answer = await hub.request(WEIGHTS_FILE);
  if (await transfer(hub, WEIGHTS_FILE, folder, answer)) return;
  if (!(await obtain(hub, INDEX_FILE, folder)))
    throw answer.response.status === 403 ? hub.refusal(WEIGHTS_FILE, 403) : noSafetensors(hub.id);
  for (const shard of readShardNames(join(folder, INDEX_FILE)))
    if (!(await obtain(hub, shard, folder))) throw hub.failure(`the hub lacks ${shard}`, 'Try another revision');
}

/** False if the hub has no such file. */
async function obtain(hub: HubModel, file: string, folder: string): Promise<boolean> {
  return existsSync(join(folder, file)) || transfer(hub, file, folder, await hub.request(file));
}
