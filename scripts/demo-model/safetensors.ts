import { safetensorsHeader } from '../../support/safetensors.js';
import type { Checkpoint } from './checkpoint.js';

const HUB_NAMES: Record<string, string> = {
  embedding: 'embed_tokens',
  final_norm: 'norm',
  attention_norm: 'input_layernorm',
  query: 'self_attn.q_proj',
  key: 'self_attn.k_proj',
  value: 'self_attn.v_proj',
  output: 'self_attn.o_proj',
  feed_forward_norm: 'post_attention_layernorm',
  gate: 'mlp.gate_proj',
  up: 'mlp.up_proj',
  down: 'mlp.down_proj',
};

/** The weights under the names that LLaMa models have on the hub. */
export function toSafetensors({ weights }: Checkpoint): Buffer {
  const tensors = Object.entries(weights).map(([name, { rows, columns }]) => {
    const [first, second] = name.split('.');
    const path = second ? `layers.${first}.${HUB_NAMES[second]}` : HUB_NAMES[first];
    return { name: `model.${path}.weight`, dtype: 'F32' as const, shape: rows === 1 ? [columns] : [rows, columns] };
  });
  const values = Float32Array.from(Object.values(weights).flatMap((weight) => weight.values));
  return Buffer.concat([safetensorsHeader(tensors), new Uint8Array(values.buffer)]);
}
