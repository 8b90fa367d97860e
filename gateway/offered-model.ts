// A model as a gateway offers it. Users fetch the client half, which is made here from the server half.
import { createReadStream } from 'node:fs';
import { mkdir, stat } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import type { Params } from '../he/params.js';
import { isEncoder } from '../models/blocks/encoder.js';
import { TEXT_FILES } from '../models/files/text-files.js';
import { embeddingFile } from '../models/files/embedding.js';
import { EMBEDDING_FILE, hashFiles, MANIFEST_FILE, readManifest } from '../models/files/folders.js';
import type { ServedModel } from '../models/files/served.js';
import { type Checkpoint, checkpointOf } from '../models/files/weights.js';
import { nameSchema, type ListedModel } from '../models/remote/protocol.js';
import { CiphermaxError } from '../support/errors.js';
import { writeOutput } from '../support/output-file.js';
import { fileSize } from './data-folder.js';
import { DecoderEngine } from './decoder-engine.js';
import { EncoderEngine } from './encoder-engine.js';
import type { ModelEngine } from './engine.js';
import { Turns } from './turns.js';

export interface OfferedModel {
  readonly listing: ListedModel;
  /** Of the client half. */
  readonly folder: string;
  readonly engine: ModelEngine;
  readonly turns: Turns;
}

/** That of DIR for DIR/server, and else the folder's own. */
export function offeredName({ files }: ServedModel): string {
  const path = resolve(files.folder);
  const name = basename(basename(path) === 'server' ? dirname(path) : path);
  if (nameSchema.safeParse(name).success) return name;
  const cause = `A model is named after its folder, and "${name}" will not do in a URL`;
  throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Rename it, with ASCII letters, digits and any of _ . - only.`);
}

/** Returns the names of its files. */
async function writeClientHalf(folder: string, checkpoint: Checkpoint, signal: AbortSignal): Promise<string[]> {
  const source = checkpoint.files.folder;
  const manifest = readManifest(source);
  const texts = TEXT_FILES.filter((name) => fileSize(join(source, name)) !== undefined);
  const names = [...new Set([...Object.keys(manifest.files.client), ...texts])];
  await mkdir(folder, { recursive: true });
  for (const name of names) {
    const chunks = name === EMBEDDING_FILE ? embeddingFile(checkpoint) : createReadStream(join(source, name));
    await writeOutput(join(folder, name), chunks, signal);
  }
  await writeOutput(join(folder, MANIFEST_FILE), [`${JSON.stringify({ ...manifest, half: 'client' }, null, 2)}\n`]);
  return [...names, MANIFEST_FILE];
}

export async function offerModel(
  data: string,
  params: Params,
  model: ServedModel,
  signal: AbortSignal,
): Promise<OfferedModel> {
  const { digest, ranges, context } = model;
  const name = offeredName(model);
  const checkpoint = checkpointOf(model.files);
  // The digest leaves out files that the owner may edit, so two names may differ in those.
  const folder = join(data, 'models', digest, name);
  const hashes = await hashFiles(folder, await writeClientHalf(folder, checkpoint, signal), signal);
  const files = await Promise.all(
    Object.entries(hashes).map(async ([file, sha256]) => ({
      name: file,
      sha256,
      bytes: (await stat(join(folder, file))).size,
    })),
  );
  const { config } = checkpoint;
  const Kind = isEncoder(config) ? EncoderEngine : DecoderEngine;
  const engine = new Kind(params, { digest, config, ranges }, context);
  const listing: ListedModel = { name, kind: engine.kind, digest, context, params: params.name, files };
  return { listing, folder, engine, turns: new Turns() };
}
