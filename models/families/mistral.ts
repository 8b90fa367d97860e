// Mistral 7B (Jiang et al., 2023, section 2): LLaMA without biases, whose tokens attend to a sliding window.
import type { ConfigFile } from '../blocks/config-file.js';
import type { Family } from '../blocks/family.js';
import { readWindow } from '../blocks/window.js';
import { languageHead, llama, readSharedFields, type LlamaConfig } from './llama.js';

function configure(file: ConfigFile): LlamaConfig {
  const config = readSharedFields(file, { max_position_embeddings: 131072, num_key_value_heads: 8 });
  return { ...config, slidingWindow: readWindow(file, config, { usual: 4096 }) };
}

export const mistral: Family<LlamaConfig> = { ...llama, configure, heads: { MistralForCausalLM: languageHead } };
