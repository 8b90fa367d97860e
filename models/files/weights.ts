import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import { explainPathError } from '../../support/input-file.js';
import { parseJson } from '../../support/json.js';
import { checkInPlace, pinFile, type PinnedFile } from '../../support/pinned-file.js';
import { isFloatType, openSafetensors, type Safetensors } from '../../support/safetensors.js';
import { type ModelConfig, readModelConfig } from './config.js';

export const EMBEDDING = 'model.embed_tokens.weight';
export const HEAD = 'lm_head.weight';
export const WEIGHTS_FILE = 'model.safetensors';
export const INDEX_FILE = 'model.safetensors.index.json';

/** Tensors by their names on the hub, row-major: a projection has one row for each output. */
export interface Weights {
  /** Reads from the disk at every call. `lm_head.weight` gives the embedding table if the two are tied. */
  read(name: string): Float32Array;
}

/** The model's input for a token at a position. */
export type Embedding = (token: number, position: number) => Float32Array;

/** A model's config and weights, as transformers saves them. */
/** A checkpoint's files as they were when it was opened. Plain data, from which another thread gets the same model. */
export interface CheckpointFiles {
  readonly folder: string;
  /** What config.json holds. */
  readonly json: unknown;
  /** By name: config.json, and then the weights. */
  readonly pinned: Readonly<Record<string, PinnedFile>>;
}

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

/** Older checkpoints store these frequencies, and transformers computes them from the config all the same. */
const IGNORED = /\.rotary_emb\.inv_freq$/;
/** The largest JSON files of a model are its tokenizers, of up to 35 MB. */
const MAX_JSON_BYTES = 200e6;

/** Every tensor that the model reads, with its shape. */
export function tensorShapes(config: ModelConfig): Map<string, number[]> {
  const { vocabulary, width, hidden, heads, kvHeads, headDim } = config;
  const shapes = new Map([[EMBEDDING, [vocabulary, width]]]);
  for (let layer = 0; layer < config.layers; layer++) {
    const projection = (name: string, outputs: number, inputs: number, bias: boolean): void => {
      shapes.set(`model.layers.${layer}.${name}.weight`, [outputs, inputs]);
      if (bias) shapes.set(`model.layers.${layer}.${name}.bias`, [outputs]);
    };
    shapes.set(`model.layers.${layer}.input_layernorm.weight`, [width]);
    projection('self_attn.q_proj', heads * headDim, width, config.qkvBias);
    projection('self_attn.k_proj', kvHeads * headDim, width, config.qkvBias);
    projection('self_attn.v_proj', kvHeads * headDim, width, config.qkvBias);
    projection('self_attn.o_proj', width, heads * headDim, config.outputBias);
    shapes.set(`model.layers.${layer}.post_attention_layernorm.weight`, [width]);
    projection('mlp.gate_proj', hidden, width, config.mlpBias);
    projection('mlp.up_proj', hidden, width, config.mlpBias);
    projection('mlp.down_proj', width, hidden, config.mlpBias);
  }
  return shapes.set('model.norm.weight', [width]).set(HEAD, [vocabulary, width]);
}

/** The number of weights in matrices, biases and gains. The embedding table is only looked up, and is not counted. */
export function countWeights(config: ModelConfig): number {
  const sizes = [...tensorShapes(config)].map(([name, [rows, columns = 1]]) =>
    name === EMBEDDING ? 0 : rows * columns,
  );
  return sizes.reduce((sum, size) => sum + size);
}

/** Opens a folder with a config.json and safetensors, in one file or in shards, and checks that the two agree. */
export function openCheckpoint(folder: string, checked: CheckpointFiles['pinned'] = {}): Checkpoint {
  return checkpointOf(pinCheckpoint(folder, checked));
}

/** `checked` has files that are pinned already. */
function pinCheckpoint(folder: string, checked: CheckpointFiles['pinned']): CheckpointFiles {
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
  const stored = listTensors(files);
  if ((json as { tie_word_embeddings?: boolean }).tie_word_embeddings) tieHead(stored, configPath);

  const shapes = tensorShapes(config);
  for (const [name, shape] of shapes) checkTensor(stored.get(name), name, shape, folder);
  const extra = [...stored.keys()].find((name) => !shapes.has(name) && !IGNORED.test(name));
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
    weights: { read: (name) => readFinite(locate(name)) },
    embedding: (token) => readFinite(locate(EMBEDDING), token * config.width, config.width),
    locate,
  };
}

export function readModelJson(path: string): unknown {
  try {
    const json = statSync(path).size > MAX_JSON_BYTES ? undefined : parseJson(readFileSync(path, 'utf8'));
    if (json !== undefined) return json;
  } catch (error) {
    throw explainPathError(error, 'read', path);
  }
  throw new CiphermaxError('BAD_FILE', `${path} is not valid JSON. Mend it, or download it again.`);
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

function listTensors({ pinned }: CheckpointFiles): Map<string, StoredTensor> {
  const stored = new Map<string, StoredTensor>();
  const shards = Object.entries(pinned).filter(([name]) => name.endsWith('.safetensors'));
  for (const file of shards.map(([, shard]) => openSafetensors(shard))) {
    for (const name of file.tensors.keys()) {
      const other = stored.get(name)?.file.name;
      if (other) throw new CiphermaxError('BAD_FILE', `${other} and ${file.name} both hold ${name}. Save them again.`);
      stored.set(name, { file, name });
    }
  }
  return stored;
}

/** A tied table may be stored under either name, or both. Implementations disagree on two copies that differ. */
function tieHead(stored: Map<string, StoredTensor>, configPath: string): void {
  const [embedding, head] = [stored.get(EMBEDDING), stored.get(HEAD)];
  const bytesOf = (tensor: StoredTensor): Buffer => Buffer.from(readFinite(tensor).buffer);
  if (embedding && head && !bytesOf(embedding).equals(bytesOf(head))) {
    const cause = `${configPath} sets tie_word_embeddings, but ${HEAD} differs from ${EMBEDDING}`;
    throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Set it to false, or remove one of the two.`);
  }
  const table = embedding ?? head;
  if (table) stored.set(EMBEDDING, table).set(HEAD, table);
}

export function checkTensor(tensor: StoredTensor | undefined, name: string, shape: number[], folder: string): void {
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

export function readFinite({ file, name }: StoredTensor, first?: number, count?: number): Float32Array {
  const values = file.readFloat32(name, first, count);
  for (let i = 0; i < values.length; i++) {
    if (Number.isFinite(values[i])) continue;
    const cause = `The tensor ${name} in ${file.name} holds ${values[i]}`;
    throw new CiphermaxError('BAD_FILE', `${cause}. Save or download the model again.`);
  }
  return values;
}
