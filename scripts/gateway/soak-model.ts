// The soak's model: one layer whose values keep to narrow ranges, so that the time goes into what is soaked.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readModelConfig } from '../../models/files/config.js';
import { tensorShapes } from '../../models/files/outline.js';
import { WEIGHTS_FILE } from '../../models/files/weights.js';
import { safetensorsHeader } from '../../support/safetensors.js';
import { sizeOf } from '../../tensor/shape.js';
import { uniforms } from '../queue/sample.js';

const CONFIG = {
  model_type: 'llama',
  vocab_size: 16,
  hidden_size: 8,
  intermediate_size: 2,
  num_hidden_layers: 1,
  num_attention_heads: 1,
  head_dim: 2,
  max_position_embeddings: 16,
};

function weightOf(name: string, draw: number): number {
  const signed = 2 * draw - 1;
  if (name.includes('norm')) return 1;
  // Rows of like sizes.
  if (name.includes('embed_tokens')) return Math.sign(signed) + signed / 64;
  if (name.includes('lm_head')) return signed;
  return signed * (/[qk]_proj|gate_proj/.test(name) ? 0.1 : 0.25);
}

export function writeSoakModel(folder: string): void {
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'config.json'), JSON.stringify(CONFIG));
  const shapes = [...tensorShapes(readModelConfig(CONFIG))];
  const tensors = shapes.map(([name, shape]) => ({ name, dtype: 'F32' as const, shape }));
  const values = shapes.flatMap(([name, shape]) =>
    Array.from(uniforms(name, sizeOf(shape)), (draw) => weightOf(name, draw)),
  );
  const bytes = new Uint8Array(Float32Array.from(values).buffer);
  writeFileSync(join(folder, WEIGHTS_FILE), Buffer.concat([safetensorsHeader(tensors), bytes]));
}
