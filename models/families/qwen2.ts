// Qwen2 (Yang et al., 2024, section 2.2): LLaMA with a bias on its queries, keys and values.
import { z } from 'zod';
import type { ConfigFile } from '../blocks/config-file.js';
import type { Family } from '../blocks/family.js';
import { readWindow } from '../blocks/window.js';
import { languageHead, llama, readSharedFields, type LlamaConfig } from './llama.js';

const windowSchema = z.object({
  use_sliding_window: z.boolean().nullish(),
  max_window_layers: z.number().int().default(28),
});

/** Its window has a switch, and spares the first layers. */
export function readQwenFields(file: ConfigFile, defaults?: object): LlamaConfig {
  const config = readSharedFields(file, { max_position_embeddings: 32768, num_key_value_heads: 32, ...defaults });
  const { use_sliding_window, max_window_layers } = file.read(windowSchema);
  const rule = { usual: 4096, switchedOff: !use_sliding_window, firstLayer: max_window_layers };
  return { ...config, slidingWindow: readWindow(file, config, rule) };
}

export const qwen2: Family<LlamaConfig> = {
  ...llama,
  configure: (file) => ({ ...readQwenFields(file), qkvBias: true }),
  heads: { Qwen2ForCausalLM: languageHead },
};
