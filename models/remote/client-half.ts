// From the name of a gateway's model to its client half, which is fetched once into the cache.
import { constants, existsSync } from 'node:fs';
import { mkdir, open, rename, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { z } from 'zod';
import { checkDiskRoom } from '../../support/disk-room.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { explainPathError } from '../../support/file-errors.js';
import { cacheFolder } from '../../support/paths.js';
import type { Listeners } from '../../support/progress.js';
import { EMBEDDING_FILE, hashFiles, hashJson, MANIFEST_FILE, readManifest } from '../files/folders.js';
import { DENSE_WEIGHTS } from '../files/text-files.js';
import type { Gateway } from './connection.js';
import { modelListSchema, pathOf, PROTOCOL_VERSION, type ListedModel, ROUTES } from './protocol.js';

type RemoteFile = ListedModel['files'][number];

const PIECE_BYTES = 2 ** 23;
/** A text file is read whole. The largest tokenizers have half of this. */
const MAX_TEXT_BYTES = 2 ** 26;
const MAX_WEIGHTS_BYTES = 2 ** 32;

export async function listModels(gateway: Gateway, { signal, onProgress }: Listeners): Promise<ListedModel[]> {
  const request = { path: ROUTES.models, timeoutMs: 30_000, signal, onProgress };
  const list = await gateway.json(z.looseObject({ protocol: z.int() }), request);
  if (list.protocol !== PROTOCOL_VERSION) {
    const cause = `${gateway.origin} speaks version ${list.protocol} of the protocol, and this release ${PROTOCOL_VERSION}`;
    const remedy = list.protocol > PROTOCOL_VERSION ? 'Upgrade ciphermax' : 'Ask its owner to upgrade';
    throw new CiphermaxError('UNKNOWN_VERSION', `${cause}. ${remedy}.`);
  }
  return modelListSchema.safeParse(list).data?.models ?? gateway.fault('sent a malformed list of models');
}

const namesOf = (models: readonly ListedModel[]): string => models.map(({ name }) => name).join(', ') || 'none';

/** The parameters are the user's choice, so a gateway's list can only agree with it. */
export function checkParams({ origin }: Gateway, model: ListedModel, params: string): void {
  if (model.params === params) return;
  const cause = `${origin} serves ${model.name} only with the parameters ${JSON.stringify(model.params)}, and yours are ${params}`;
  const remedy = params === 'n16' ? 'Only n16 protects your text, so tell its owner' : 'Leave out `params` (--params)';
  throw new CiphermaxError('BAD_ARGUMENT', `${cause}. ${remedy}.`);
}

export function modelWithDigest({ origin }: Gateway, models: readonly ListedModel[], digest: string): ListedModel {
  const model = models.find((listed) => listed.digest === digest);
  if (model) return model;
  const remedy = `Name one of its models: ${namesOf(models)}`;
  throw new CiphermaxError('UNSUPPORTED_MODEL', `${origin} does not serve this compile of the model. ${remedy}.`);
}

function modelNamed({ origin }: Gateway, models: readonly ListedModel[], name: string): ListedModel {
  const model = models.find((listed) => listed.name === name);
  if (model) return model;
  throw badArgument('the model', `one of those of ${origin} (${namesOf(models)})`, name);
}

/** The name of a gateway's model, if it has just one. */
export async function onlyModel(gateway: Gateway, listeners: Listeners): Promise<string> {
  const models = await listModels(gateway, listeners);
  if (models.length === 1) return models[0].name;
  throw new CiphermaxError('BAD_ARGUMENT', `Name a model with --model. ${gateway.origin} has ${namesOf(models)}.`);
}

/** The folder of a model that the gateway lists. A compiled half that the user names is used in place of the gateway's. */
export async function locateOnGateway(
  gateway: Gateway,
  name: string,
  params: string,
  listeners: Listeners,
): Promise<string> {
  const models = await listModels(gateway, listeners);
  const isLocal = typeof name === 'string' && existsSync(join(name, MANIFEST_FILE));
  const model = isLocal
    ? modelWithDigest(gateway, models, readManifest(name).digest)
    : modelNamed(gateway, models, name);
  checkParams(gateway, model, params);
  return isLocal ? resolve(name) : fetchClientHalf(gateway, model, listeners);
}

function checkFiles(gateway: Gateway, { files }: ListedModel): void {
  for (const { name, bytes } of files) {
    const isWeights = name === EMBEDDING_FILE || DENSE_WEIGHTS.test(name);
    if (!isWeights && !/\.(json|jinja|txt)$/.test(name)) gateway.fault(`lists ${name}, which no client half has`);
    if (bytes > (isWeights ? MAX_WEIGHTS_BYTES : MAX_TEXT_BYTES)) gateway.fault(`lists ${bytes} bytes for ${name}`);
  }
  if (!files.some(({ name }) => name === MANIFEST_FILE)) gateway.fault(`lists no ${MANIFEST_FILE}`);
}

export async function fetchClientHalf(gateway: Gateway, model: ListedModel, listeners: Listeners): Promise<string> {
  checkFiles(gateway, model);
  // Each gateway has its own, lest it learn which models the user has from others.
  const folder = resolve(cacheFolder(), 'models', 'gateways', gateway.folderName, hashJson(model.files).slice(0, 32));
  try {
    await mkdir(folder, { recursive: true });
    const lacking = model.files.filter(({ name }) => !existsSync(join(folder, name)));
    const bytes = lacking.reduce((total, file) => total + file.bytes, 0);
    checkDiskRoom(folder, `the client half of ${model.name}`, bytes, 'set CIPHERMAX_CACHE to a larger disk');
    for (const file of lacking) {
      await fetchFile(gateway, model, file, folder, listeners).catch((error: unknown) => {
        // Another process may have finished it.
        if (!existsSync(join(folder, file.name))) throw error;
      });
    }
  } catch (error) {
    throw explainPathError(error, 'use', folder, 'set CIPHERMAX_CACHE to another folder');
  }
  const { half, digest } = readManifest(folder);
  if (half !== 'client' || digest !== model.digest) gateway.fault('sent another model than it lists');
  return folder;
}

/** Goes on with the part that an earlier try left. It is written by position, so that processes can share it. */
async function fetchFile(
  gateway: Gateway,
  model: ListedModel,
  { name, bytes, sha256 }: RemoteFile,
  folder: string,
  { signal, onProgress }: Listeners,
): Promise<void> {
  const part = `.${name}.part`;
  const path = pathOf(ROUTES.modelFile, { model: model.name, file: name });
  const handle = await open(join(folder, part), constants.O_RDWR | constants.O_CREAT);
  try {
    for (let offset = (await handle.stat()).size; offset < bytes; offset += PIECE_BYTES) {
      onProgress?.({ status: 'download', file: name, fraction: offset / bytes });
      const maxBytes = Math.min(PIECE_BYTES, bytes - offset);
      const headers = { range: `bytes=${offset}-${offset + maxBytes - 1}` };
      const piece = await gateway.send({ path, headers, maxBytes, signal, onProgress });
      await handle.write(piece, 0, piece.length, offset);
    }
    await handle.sync();
  } finally {
    await handle.close();
  }
  if ((await hashFiles(folder, [part], signal))[part] === sha256) return rename(join(folder, part), join(folder, name));
  await rm(join(folder, part));
  gateway.fault(`sent another ${name} than it lists`);
}
