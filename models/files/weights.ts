// Opens a model's weights, and checks them against its config.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import { readJsonFile } from '../../support/json.js';
import { checkInPlace, pinFile, type PinnedFile } from '../../support/pinned-file.js';
import { isFloatType, openSafetensors, type Safetensors } from '../../support/safetensors.js';
import type { Floats } from '../../tensor/constant.js';
import type { Shape } from '../../tensor/shape.js';
import type { LookUp } from '../blocks/family.js';
import { familyOf } from '../families/index.js';
import { type ModelConfig, readModelConfig } from './config.js';
import { outlineOf, tensorShapes } from './outline.js';

export const WEIGHTS_FILE = 'model.safetensors';
export const INDEX_FILE = 'model.safetensors.index.json';
export const ADAPTER_FILE = 'adapter_config.json';

/** Tensors by the names that their family gives them, row-major. */
export interface Weights {
  /** Reads from the disk at every call. A tied head gives the table of the tokens. */
  read(name: string): Float32Array;
}

/** The model's input for a token at a position. Only encoders have token types. */
export type Embedding = (token: number, position: number, type?: number) => Float32Array;

/** A checkpoint's files as they were when it was opened. Plain data, from which another thread gets the same model. */
export interface CheckpointFiles {
  readonly folder: string;
  /** What config.json holds. */
  readonly json: unknown;
  /** By name: config.json, and then the weights. */
  readonly pinned: Readonly<Record<string, PinnedFile>>;
}

/** A model's config and weights, as transformers saves them. */
export interface Checkpoint {
  readonly files: CheckpointFiles;
  readonly config: ModelConfig;
  readonly weights: Weights;
  readonly embedding: Embedding;
  /** Where a tensor is stored, and under which name. */
  locate(name: string): StoredTensor;
}

export interface StoredTensor {
  readonly file: Safetensors;
  readonly name: string;
}

/** The largest JSON files of a model are its tokenizers, of up to 35 MB. */
const MAX_JSON_BYTES = 200e6;
/** Trained weights are far below even the 65,504 of fp16. One beyond this is damage, and no circuit could hold it. */
const MAX_WEIGHT = 2 ** 24;

/** Opens a folder with a config.json and safetensors, in one file or in shards, and checks that the two agree. */
export function openCheckpoint(folder: string, checked: CheckpointFiles['pinned'] = {}): Checkpoint {
  return checkpointOf(pinCheckpoint(folder, checked));
}

/** `checked` has files that are pinned already. */
function pinCheckpoint(folder: string, checked: CheckpointFiles['pinned']): CheckpointFiles {
  refuseAdapter(folder);
  const pin = (name: string): PinnedFile => checked[name] ?? pinFile(join(folder, name));
  const configFile = pin('config.json');
  const json = readModelJson(configFile.path);
  // An ONNX export often has a shortened config, and what it really lacks is the weights.
  if (!existsSync(join(folder, 'onnx'))) readModelConfig(json, configFile.path);
  const shards = weightFiles(folder).map((name) => [name, pin(name)]);
  checkInPlace(configFile);
  return { folder, json, pinned: { 'config.json': configFile, ...Object.fromEntries(shards) } };
}

export function checkpointOf(files: CheckpointFiles): Checkpoint {
  const { folder, json } = files;
  const configPath = join(folder, 'config.json');
  const config = readModelConfig(json, configPath);
  const shapes = tensorShapes(config);
  const { base, ignored } = familyOf(config);
  const fullName = (name: string): string => (shapes.has(`${base}.${name}`) ? `${base}.${name}` : name);
  const stored = listTensors(files, (name) => fullName(modernName(name)));
  const { tables, tied } = outlineOf(config);
  for (const head of tied) tieHead(stored, [...tables.keys()][0], head, configPath);

  for (const [name, shape] of shapes) checkTensor(stored.get(name), name, shape, folder);
  const extra = [...stored.keys()].find((name) => !shapes.has(name) && !ignored.test(name));
  if (extra !== undefined) {
    const cause = `${folder} has the tensor ${JSON.stringify(extra)}, for which its config.json has no place`;
    throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Check that the two belong together.`);
  }

  const locate = (name: string): StoredTensor => {
    if (!shapes.has(name)) throw new RangeError(`This model has no tensor ${name}.`);
    return stored.get(name)!;
  };
  return {
    files,
    config,
    weights: { read: (name) => readWeights(locate(name)) },
    embedding: embeddingOf(config, (table, first, count) => readWeights(locate(table), first, count)),
    locate,
  };
}

/** `read` gives some of a table's values. */
export function embeddingOf(
  config: ModelConfig,
  read: (table: string, first: number, count: number) => Floats,
): Embedding {
  const lookUp: LookUp = (table, _, row = 0) => read(table, row * config.width, config.width);
  return (token, position, type = 0) =>
    Float32Array.from(familyOf(config).embed(lookUp, token, position, config, type));
}

/** With PEFT, transformers applies an adapter that lies beside the weights. Without it the answers would be others. */
export function refuseAdapter(folder: string, model = folder): void {
  if (!existsSync(join(folder, ADAPTER_FILE))) return;
  const cause = `${model} has an ${ADAPTER_FILE}, and no adapter is applied`;
  const remedy = "Merge it into the weights with PEFT's merge_and_unload(), and save them to a new folder.";
  throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. ${remedy}`);
}

export function readModelJson(path: string): unknown {
  return readJsonFile(path, { maxBytes: MAX_JSON_BYTES, remedy: 'Mend it, or download it again.' });
}

// A shard's name becomes a path and a URL, so it must not leave the folder.
const indexSchema = z.object({ weight_map: z.record(z.string(), z.string().regex(/^\w[\w.-]*\.safetensors$/)) });

/** The files that a model.safetensors.index.json names. */
export function readShardNames(path: string): string[] {
  const index = indexSchema.safeParse(readModelJson(path));
  if (index.success) return [...new Set(Object.values(index.data.weight_map))].sort();
  const cause = `${path} has no weight_map from tensors to safetensors files in the same folder`;
  throw new CiphermaxError('BAD_FILE', `${cause}. Mend it, or download it again.`);
}

/** The names of the files with the weights. As in transformers, a single file goes before an index. */
export function weightFiles(folder: string): string[] {
  if (existsSync(join(folder, WEIGHTS_FILE))) return [WEIGHTS_FILE];
  if (existsSync(join(folder, INDEX_FILE))) return readShardNames(join(folder, INDEX_FILE));
  throw noSafetensors(folder);
}

export function noSafetensors(model: string): CiphermaxError {
  const cause = `${model} has neither ${WEIGHTS_FILE} nor ${INDEX_FILE}`;
  return new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Name the original model, not an ONNX or GGUF export.`);
}

/** Checkpoints that were converted from TensorFlow keep its names for a norm's weights. */
function modernName(name: string): string {
  return name.replace(/LayerNorm\.gamma$/, 'LayerNorm.weight').replace(/LayerNorm\.beta$/, 'LayerNorm.bias');
}

function listTensors({ pinned }: CheckpointFiles, fullName: (name: string) => string): Map<string, StoredTensor> {
  const stored = new Map<string, StoredTensor>();
  const shards = Object.entries(pinned).filter(([name]) => name.endsWith('.safetensors'));
  for (const file of shards.map(([, shard]) => openSafetensors(shard))) {
    for (const name of file.tensors.keys()) {
      const other = stored.get(fullName(name))?.file.name;
      if (other) throw new CiphermaxError('BAD_FILE', `${other} and ${file.name} both hold ${name}. Save them again.`);
      stored.set(fullName(name), { file, name });
    }
  }
  return stored;
}

/** A tied table may be stored under either name, or both. Implementations disagree on two copies that differ. */
function tieHead(stored: Map<string, StoredTensor>, table: string, head: string, configPath: string): void {
  const copies = [table, head].flatMap((name) => stored.get(name) ?? []);
  const bytesOf = (tensor: StoredTensor): Buffer => Buffer.from(readWeights(tensor).buffer);
  if (copies.length === 2 && !bytesOf(copies[0]).equals(bytesOf(copies[1]))) {
    const cause = `${configPath} implies tie_word_embeddings, but ${head} differs from ${table}`;
    throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Set it to false, or remove one of the two.`);
  }
  if (copies.length > 0) stored.set(table, copies[0]).set(head, copies[0]);
}

export function checkTensor(tensor: StoredTensor | undefined, name: string, shape: Shape, folder: string): void {
  const remedy = 'Check that the weights and config.json belong together';
  const info = tensor?.file.tensors.get(tensor.name);
  if (!tensor || !info) throw new CiphermaxError('BAD_FILE', `${folder} lacks the tensor ${name}. ${remedy}.`);
  const where = `The tensor ${name} in ${tensor.file.name}`;
  if (!isFloatType(info.dtype)) {
    const cause = `${where} has the type ${JSON.stringify(info.dtype)}`;
    throw new CiphermaxError(
      'UNSUPPORTED_MODEL',
      `${cause}. Use the model in fp32, fp16 or bf16, not a quantized one.`,
    );
  }
  if (info.shape.join() !== shape.join())
    throw new CiphermaxError('BAD_FILE', `${where} has the shape [${info.shape}], not [${shape}]. ${remedy}.`);
}

export function readWeights({ file, name }: StoredTensor, first?: number, count?: number): Float32Array {
  const values = file.readFloat32(name, first, count);
  for (let i = 0; i < values.length; i++) {
    if (Math.abs(values[i]) <= MAX_WEIGHT) continue;
    const cause = `The tensor ${name} in ${file.name} holds ${Number(values[i].toPrecision(3))}, which no trained weight is`;
    throw new CiphermaxError('BAD_FILE', `${cause}. Save or download the model again.`);
  }
  return values;
}
