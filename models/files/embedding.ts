// The tables that turn a token into the model's input. They are all of the weights that a client has.
import { createReadStream } from 'node:fs';
import { dirname } from 'node:path';
import type { PinnedFile } from '../../support/pinned-file.js';
import { type FloatType, openSafetensors, safetensorsHeader } from '../../support/safetensors.js';
import type { ModelConfig } from './config.js';
import { checkTensor, EMBEDDING, readFinite, type Checkpoint, type Embedding } from './weights.js';

/** A safetensors file with the tables' bytes as they are stored. */
export async function* embeddingFile(checkpoint: Checkpoint): AsyncGenerator<Uint8Array> {
  const { file, name } = checkpoint.locate(EMBEDDING);
  const { dtype, shape, start, end } = file.tensors.get(name)!;
  yield safetensorsHeader([{ name: EMBEDDING, dtype: dtype as FloatType, shape }]);
  yield* createReadStream(file.name, { start, end: end - 1 });
}

export function openEmbeddingFile(file: PinnedFile, config: ModelConfig): Embedding {
  const table = { file: openSafetensors(file), name: EMBEDDING };
  checkTensor(table, EMBEDDING, [config.vocabulary, config.width], dirname(file.path));
  return (token) => readFinite(table, token * config.width, config.width);
}
