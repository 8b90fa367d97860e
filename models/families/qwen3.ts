// Qwen3 (Yang et al., 2025, section 2): Qwen2 with an RMSNorm on each head's query and key, in place of their bias.
import { z } from 'zod';
import type { ConfigFile } from '../blocks/config-file.js';
import type { Family } from '../blocks/family.js';
import { languageHead, layer, llama, type LlamaConfig } from './llama.js';
import { readQwenFields } from './qwen2.js';

const HEAD_NORMS = { q: 'self_attn.q_norm', k: 'self_attn.k_norm' };

function configure(file: ConfigFile): LlamaConfig {
  const bias = !!file.read(z.object({ attention_bias: z.boolean().nullish() })).attention_bias;
  return { ...readQwenFields(file, { head_dim: 128 }), qkvBias: bias, outputBias: bias };
}

export const qwen3: Family<LlamaConfig> = {
  ...llama,
  configure,
  layer: (b, x, c) => layer(b, x, c, (heads, which) => b.rmsNorm(heads, HEAD_NORMS[which], c.epsilon)),
  heads: { Qwen3ForCausalLM: languageHead },
};
