// Which files of a model are fetched from a hub, and when their folder is complete.
import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { explainPathError } from '../../support/file-errors.js';
import { writeOutput } from '../../support/output-file.js';
import { FAMILIES } from '../families/index.js';
import { type ModelConfig, readModelConfig } from './config.js';
import type { HubModel } from './hub.js';
import { DENSE_WEIGHTS, hasTokenizer, moduleFiles, SENTENCE_FILES } from './text-files.js';
import { TEXT_FILES, TOKENIZER_FILES, VOCABULARY_FILES } from './text-files.js';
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
    if (!FAMILIES[config.family].causal) {
      await obtainVocabulary(hub, folder);
      await obtainSentenceFiles(hub, folder);
    }
    await obtainWeights(hub, folder);
  });
}

/** With config.json, which names the tokenizer's class where its own files do not. Files in the folder are kept. */
export function downloadTokenizer(hub: HubModel, folder: string): Promise<void> {
  return completeFolder(folder, 'tokenizer', async () => {
    await mkdir(folder, { recursive: true });
    for (const file of ['config.json', ...TOKENIZER_FILES]) await obtain(hub, file, folder);
    await obtainVocabulary(hub, folder);
    if (!hasTokenizer(folder))
      throw hub.failure('the hub has no tokenizer.json or vocab.txt for it', 'Check the name and the revision');
  });
}

async function obtainVocabulary(hub: HubModel, folder: string): Promise<void> {
  if (!existsSync(join(folder, 'tokenizer.json'))) for (const file of VOCABULARY_FILES) await obtain(hub, file, folder);
}

async function obtainSentenceFiles(hub: HubModel, folder: string): Promise<void> {
  for (const file of SENTENCE_FILES) await obtain(hub, file, folder);
  for (const { source, name } of moduleFiles(folder)) {
    // Without a Dense module's safetensors, the tokens' states can still be had.
    if (!(await obtain(hub, source, folder, name)) && !DENSE_WEIGHTS.test(name))
      throw hub.failure(`the hub lacks ${source}`, 'Try another revision');
  }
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
async function obtain(hub: HubModel, file: string, folder: string, name = file): Promise<boolean> {
  return existsSync(join(folder, name)) || transfer(hub, file, folder, await hub.request(file), name);
}
