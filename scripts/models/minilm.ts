// sentence-transformers/all-MiniLM-L6-v2 (Apache-2.0): its files, its embeddings, and its first block in plain loops.
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { AutoTokenizer } from '@huggingface/transformers';
import { GELU } from '../../models/blocks/activations.js';
import { storeFile } from '../../support/output-file.js';
import { cacheFolder } from '../../support/paths.js';
import { openSafetensors } from '../../support/safetensors.js';

const MODEL = 'sentence-transformers/all-MiniLM-L6-v2';
const FILES = ['model.safetensors', 'tokenizer.json', 'tokenizer_config.json'];
/** From the model's config.json. */
export const HEADS = 12;
export const EPSILON = 1e-12;

/** By their names within a part of the model. */
export interface Weights {
  vector(name: string): Float64Array;
  /** A row for each output, as PyTorch stores it. */
  matrix(name: string): Float64Array[];
}

export interface MiniLm {
  /** Of the first block. */
  readonly weights: Weights;
  readonly tokenize: (text: string) => number[];
  readonly embed: (ids: readonly number[]) => number[][];
}

const total = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

function normalized(rows: number[][], weights: Weights, name: string): number[][] {
  const gain = weights.vector(`${name}.weight`);
  const bias = weights.vector(`${name}.bias`);
  return rows.map((row) => {
    const mean = total(row) / row.length;
    const deviation = Math.sqrt(total(row.map((value) => (value - mean) ** 2)) / row.length + EPSILON);
    return row.map((value, i) => ((value - mean) / deviation) * gain[i] + bias[i]);
  });
}

export function plainBlock(x: number[][], weights: Weights): number[][] {
  const dense = (rows: number[][], name: string): number[][] => {
    const matrix = weights.matrix(`${name}.weight`);
    const bias = weights.vector(`${name}.bias`);
    return rows.map((row) => matrix.map((line, j) => line.reduce((sum, weight, i) => sum + weight * row[i], bias[j])));
  };
  const plus = (a: number[][], b: number[][]): number[][] => a.map((row, r) => row.map((value, i) => value + b[r][i]));
  const [q, k, v] = ['query', 'key', 'value'].map((name) => dense(x, `attention.self.${name}`));
  const size = x[0].length / HEADS;
  const context = q.map((query) =>
    Array.from({ length: HEADS }, (_, head) => {
      const channels = Array.from({ length: size }, (_, i) => head * size + i);
      const shares = k.map((key) => Math.exp(total(channels.map((i) => query[i] * key[i])) / Math.sqrt(size)));
      return channels.map((i) => total(shares.map((share, place) => share * v[place][i])) / total(shares));
    }).flat(),
  );
  const middle = normalized(plus(x, dense(context, 'attention.output.dense')), weights, 'attention.output.LayerNorm');
  const hidden = dense(middle, 'intermediate.dense').map((row) => row.map(GELU.f));
  return normalized(plus(middle, dense(hidden, 'output.dense')), weights, 'output.LayerNorm');
}

async function download(): Promise<string> {
  const folder = join(cacheFolder(), 'models', 'all-MiniLM-L6-v2');
  mkdirSync(folder, { recursive: true });
  for (const file of FILES.filter((name) => !existsSync(join(folder, name)))) {
    const response = await fetch(`https://huggingface.co/${MODEL}/resolve/main/${file}`);
    if (!response.ok) throw new Error(`The hub answered ${response.status} for ${file} of ${MODEL}.`);
    storeFile(join(folder, file), Buffer.from(await response.arrayBuffer()));
  }
  return folder;
}

export async function openMiniLm(): Promise<MiniLm> {
  const folder = await download();
  const file = openSafetensors(join(folder, 'model.safetensors'));
  const under = (prefix: string): Weights => ({
    vector: (name) => file.readFloat64(prefix + name),
    matrix(name) {
      const [[rows, width], values] = [file.tensors.get(prefix + name)!.shape, file.readFloat64(prefix + name)];
      return Array.from({ length: rows }, (_, row) => values.subarray(row * width, (row + 1) * width));
    },
  });
  const tokenizer = await AutoTokenizer.from_pretrained(folder);
  const tables = under('embeddings.');
  const [words, positions, [type]] = ['word', 'position', 'token_type'].map((name) =>
    tables.matrix(`${name}_embeddings.weight`),
  );
  const summed = (id: number, at: number): number[] =>
    Array.from(words[id], (value, i) => value + positions[at][i] + type[i]);
  return {
    weights: under('encoder.layer.0.'),
    tokenize: (text) => tokenizer.encode(text),
    embed: (ids) => normalized(ids.map(summed), tables, 'LayerNorm'),
  };
}
