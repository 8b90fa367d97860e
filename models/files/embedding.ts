// The tables that turn a token into the model's input. They are all of the weights that a client has.
import { createReadStream } from 'node:fs';
import { dirname } from 'node:path';
import type { PinnedFile } from '../../support/pinned-file.js';
import { type FloatType, openSafetensors, safetensorsHeader } from '../../support/safetensors.js';
import type { ModelConfig } from './config.js';
import { outlineOf } from './outline.js';
import { checkTensor, embeddingOf, readWeights, type Checkpoint, type Embedding } from './weights.js';

/** A safetensors file with the tables' bytes as they are stored. */
export async function* embeddingFile({ config, locate }: Checkpoint): AsyncGenerator<Uint8Array> {
  const tables = [...outlineOf(config).tables.keys()].map((name) => {
    const stored = locate(name);
    return { name, path: stored.file.name, ...stored.file.tensors.get(stored.name)! };
  });
  yield safetensorsHeader(tables.map(({ name, dtype, shape }) => ({ name, dtype: dtype as FloatType, shape })));
  for (const { path, start, end } of tables) yield* createReadStream(path, { start, end: end - 1 });
}

export function openEmbeddingFile(pinned: PinnedFile, config: ModelConfig): Embedding {
  const file = openSafetensors(pinned);
  for (const [name, shape] of outlineOf(config).tables) checkTensor({ file, name }, name, shape, dirname(pinned.path));
  return embeddingOf(config, (name, first, count) => readWeights({ file, name }, first, count));
}
