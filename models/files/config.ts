// Finds a model's family and head from its config.json. The family reads the rest.
import { z } from 'zod';
import { ConfigFile } from '../blocks/config-file.js';
import type { ModelConfig } from '../blocks/family.js';
import { FAMILIES } from '../families/index.js';

export type { ModelConfig };

/** Fields of related architectures, each with the values at which it changes nothing. Null never does. */
const NEUTRAL: Record<string, readonly unknown[]> = {
  quantization_config: [],
  quantization: [],
  compression_config: [],
  partial_rotary_factor: [1],
  rotary_pct: [1],
  rope_interleaved: [false],
  rope_traditional: [false],
  use_mrope: [false],
  no_rope_layers: [],
  alibi: [false],
  attn_logit_softcapping: [],
  final_logit_softcapping: [],
  query_pre_attn_scalar: [],
  clip_qkv: [],
  qk_norm: [false],
  use_qk_norm: [false],
  qk_layernorm: [false],
  attention_multiplier: [],
  embedding_multiplier: [1],
  residual_multiplier: [1],
  logits_scaling: [1],
  logit_scale: [1],
  attention_chunk_size: [],
  dual_chunk_attention_config: [],
  num_local_experts: [],
  num_experts: [],
  is_causal: [true],
  use_bidirectional_attention: [false],
  is_encoder_decoder: [false],
  add_cross_attention: [false],
};

const fieldsSchema = z.object({
  architectures: z.array(z.string()).nullish(),
  auto_map: z.record(z.string(), z.unknown()).nullish(),
});

/** Reads the contents of a config.json, which messages call `name`. */
export function readModelConfig(json: unknown, name = 'config.json'): ModelConfig {
  const fields = json as Record<string, unknown>;
  const file = new ConfigFile(fields, name);
  if (typeof json !== 'object' || json === null || Array.isArray(json)) throw file.damaged('it is not a JSON object');
  const family = fields.model_type;
  if (typeof family !== 'string' || !Object.hasOwn(FAMILIES, family)) {
    const remedy = `Choose one of ${Object.keys(FAMILIES).join(', ')}, or encrypt only the softmax`;
    throw file.unsupported('model_type', family, remedy);
  }
  file.allowOnly(NEUTRAL);
  const { architectures, auto_map } = file.read(fieldsSchema);
  if (auto_map?.AutoModelForCausalLM || (auto_map?.AutoModel && !FAMILIES[family].causal)) {
    throw file.unsupported('auto_map', auto_map, 'Choose a model that needs no code of its own');
  }

  const heads = Object.keys(FAMILIES[family].heads);
  // The first LLaMAs were saved with other capitals.
  const architecture = heads.find((head) =>
    (architectures ?? []).every((named) => named.toLowerCase() === head.toLowerCase()),
  );
  if (!architecture) throw file.unsupported('architectures', architectures, `Choose a ${heads.join(' or a ')}`);
  return { ...FAMILIES[family].configure(file), family, architecture };
}
