// The three kinds of model folder: a plain one, and the two halves that `compile` writes.
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import { migrateModelRanges } from '../../support/migrations/compiled-model.js';
import { checkInPlace, hashPinned, pinFile, type PinnedFile } from '../../support/pinned-file.js';
import { checkVersion } from '../../support/version.js';
import { type ModelRanges, modelRangesSchema } from './ranges.js';
import { type ModelConfig, readModelConfig } from './config.js';
import type { ServedModel } from './served.js';
import { openEmbeddingFile } from './embedding.js';
import { type Checkpoint, type Embedding, openCheckpoint, readModelJson, weightFiles } from './weights.js';

export const MANIFEST_FILE = 'ciphermax.json';
export const RANGES_FILE = 'ranges.json';
export const EMBEDDING_FILE = 'embedding.safetensors';
export const FORMAT = { format: 'ciphermax-model', version: 2 } as const;
const VERSIONS = [1, FORMAT.version];
export const HALVES = ['client', 'server'] as const;
export type Half = (typeof HALVES)[number];

const sha256 = z.string().regex(/^[0-9a-f]{64}$/);
/** By file name. */
const hashesSchema = z.record(z.string().regex(/^\w[\w.-]*$/), sha256);
const manifestSchema = z.object({
  format: z.literal(FORMAT.format),
  version: z.literal(VERSIONS),
  half: z.enum(HALVES),
  digest: sha256,
  context: z.number().int().positive(),
  /** Each half lists both, so that it can check the digest alone. */
  files: z.object({ client: hashesSchema, server: hashesSchema }),
});

export type Manifest = z.infer<typeof manifestSchema>;
export type Hashes = Manifest['files'][Half];

export interface ModelFolder {
  readonly path: string;
  readonly config: ModelConfig;
  readonly embedding: Embedding;
  /** A client half has none. */
  readonly checkpoint?: Checkpoint;
  /** A plain folder has none. */
  readonly compiled?: { readonly digest: string; readonly ranges: ModelRanges; readonly context: number };
  /** Call it after reading more of the folder by path. It throws `FILE_CHANGED` if another model has come there. */
  checkInPlace(): void;
}

/** By file name. */
type PinnedFiles = Readonly<Record<string, PinnedFile>>;

/** Opens any kind. A compiled half is checked against the hashes in its manifest, and only those bytes are ever used. */
export async function openModelFolder(path: string, signal?: AbortSignal): Promise<ModelFolder> {
  if (!existsSync(join(path, MANIFEST_FILE))) return withWeights(path);
  const manifest = readManifest(path);
  const { half, digest, context } = manifest;
  const pinned = await pinHalf(path, manifest, signal);
  const ranges = modelRangesSchema.safeParse(
    migrateModelRanges(manifest.version, readModelJson(join(path, RANGES_FILE))),
  );
  if (!ranges.success) throw damaged(path, `its ${RANGES_FILE} holds no ranges`);
  const folder = half === 'server' ? withWeights(path, pinned) : withoutWeights(path, pinned);
  checkAllInPlace(pinned);
  return { ...folder, compiled: { digest, context, ranges: ranges.data } };
}

/** What `worker --model` serves. */
export async function openServerHalf(path: string, signal?: AbortSignal): Promise<ServedModel> {
  const { checkpoint, compiled } = await openModelFolder(path, signal);
  if (checkpoint && compiled) return { ...compiled, files: checkpoint.files };
  const cause = `${path} is ${checkpoint ? 'not a compiled model' : 'the client half of a model'}`;
  throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Name the folder DIR/server that \`ciphermax compile\` wrote.`);
}

function withWeights(path: string, pinned?: PinnedFiles): ModelFolder {
  const checkpoint = openCheckpoint(path, pinned);
  const { config, embedding, files } = checkpoint;
  return { path, config, embedding, checkpoint, checkInPlace: () => checkAllInPlace(files.pinned) };
}

function withoutWeights(path: string, pinned: PinnedFiles): ModelFolder {
  const config = readModelConfig(readModelJson(join(path, 'config.json')), join(path, 'config.json'));
  const embedding = openEmbeddingFile(pinned[EMBEDDING_FILE], config);
  return { path, config, embedding, checkInPlace: () => checkAllInPlace(pinned) };
}

function checkAllInPlace(files: PinnedFiles): void {
  Object.values(files).forEach(checkInPlace);
}

function damaged(path: string, cause: string): CiphermaxError {
  const remedy = 'Copy the whole folder again, or run `ciphermax compile` again.';
  return new CiphermaxError('BAD_FILE', `The compiled model in ${path} is damaged: ${cause}. ${remedy}`);
}

export function readManifest(path: string): Manifest {
  const json = readModelJson(join(path, MANIFEST_FILE));
  checkVersion(path, json, VERSIONS);
  const { data } = manifestSchema.safeParse(json);
  if (data && data.digest === compileDigest(data)) return data;
  throw damaged(path, `its ${MANIFEST_FILE} has been changed`);
}

async function pinHalf(path: string, { half, files }: Manifest, signal?: AbortSignal): Promise<PinnedFiles> {
  const expected = files[half];
  // A model.safetensors put beside the shards would be read in their place.
  const weights = half === 'server' ? weightFiles(path) : [EMBEDDING_FILE];
  const pinned = pinFiles(path, new Set([...Object.keys(expected), ...weights]));
  const actual = await hashPins(pinned, signal);
  const changed = Object.keys(actual).find((name) => actual[name] !== expected[name]);
  if (changed) throw damaged(path, `${changed} is not the file that was compiled`);
  return pinned;
}

function pinFiles(folder: string, names: Iterable<string>): PinnedFiles {
  return Object.fromEntries([...names].map((name) => [name, pinFile(join(folder, name))]));
}

export async function hashFiles(folder: string, names: readonly string[], signal?: AbortSignal): Promise<Hashes> {
  return hashPins(pinFiles(folder, names), signal);
}

export async function hashPins(files: PinnedFiles, signal?: AbortSignal): Promise<Hashes> {
  const hashes: Hashes = {};
  for (const [name, file] of Object.entries(files)) hashes[name] = await hashPinned(file, signal);
  return hashes;
}

export function hashJson(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('hex');
}

/** Covers the weights, the config, the tokenizer and the ranges, so halves of different compiles never match. */
export function compileDigest({ context, files }: Pick<Manifest, 'context' | 'files'>): string {
  const listOf = (hashes: Hashes): string[][] => Object.entries(hashes).sort(([a], [b]) => (a < b ? -1 : 1));
  return hashJson([context, listOf(files.client), listOf(files.server)]);
}
