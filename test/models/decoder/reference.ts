// A plain LLaMa in doubles, straight from config.json. It shares only the safetensors reader with the product.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { openSafetensors } from '../../../support/safetensors.js';

export interface Reference {
  /** Of the last token. */
  logits(tokens: readonly number[]): number[];
  /** The next tokens, whether or not one of them ends the text. */
  greedy(tokens: readonly number[], count: number): number[];
}

export function openReference(folder: string): Reference {
  const config = JSON.parse(readFileSync(join(folder, 'config.json'), 'utf8'));
  const tensors = new Map<string, Float64Array>();
  for (const name of readdirSync(folder).filter((name) => name.endsWith('.safetensors'))) {
    const file = openSafetensors(join(folder, name));
    for (const tensor of file.tensors.keys()) tensors.set(tensor, file.readFloat64(tensor));
  }
  const table = tensors.get('model.embed_tokens.weight')!;
  if (config.tie_word_embeddings) tensors.set('lm_head.weight', table);
  const { hidden_size: width, num_attention_heads: heads } = config;
  const size = config.head_dim ?? Math.floor(width / heads);
  const group = heads / (config.num_key_value_heads ?? heads);
  const window = ((config.model_type === 'mistral' || config.use_sliding_window) && config.sliding_window) || Infinity;

  const linear = (name: string, x: number[]) => {
    const weight = tensors.get(`${name}.weight`)!;
    return Array.from({ length: weight.length / x.length }, (_, row) => {
      let sum = tensors.get(`${name}.bias`)?.[row] ?? 0;
      for (let i = 0; i < x.length; i++) sum += weight[row * x.length + i] * x[i];
      return sum;
    });
  };
  const norm = (name: string, x: number[]) => {
    const root = Math.sqrt(dot(x, x) / x.length + (config.rms_norm_eps ?? 1e-6));
    return x.map((value, i) => (value / root) * tensors.get(`${name}.weight`)![i]);
  };
  const rotate = (x: number[], position: number) =>
    x.map((value, i) => {
      const angle = position * frequency(config, i % (size / 2), size);
      const partner = i % size < size / 2 ? -x[i + size / 2] : x[i - size / 2];
      return value * Math.cos(angle) + partner * Math.sin(angle);
    });
  const head = (x: number[], index: number) => x.slice(index * size, (index + 1) * size);
  const attend = (query: number[], keys: number[][], values: number[][]) =>
    Array.from({ length: heads }, (_, h) => {
      const shared = Math.floor(h / group);
      const scores = keys.map((key) => dot(head(query, h), head(key, shared)) / Math.sqrt(size));
      const top = Math.max(...scores);
      const weights = scores.map((score) => Math.exp(score - top));
      const total = weights.reduce((a, b) => a + b);
      const channel = (i: number) => values.map((value) => value[shared * size + i]);
      return Array.from({ length: size }, (_, i) => dot(weights, channel(i)) / total);
    }).flat();

  const logits = (tokens: readonly number[]) => {
    let stream = tokens.map((token) => [...table.subarray(token * width, (token + 1) * width)]);
    for (let layer = 0; layer < config.num_hidden_layers; layer++) {
      const at = `model.layers.${layer}`;
      const normed = stream.map((x) => norm(`${at}.input_layernorm`, x));
      const keys = normed.map((x, t) => rotate(linear(`${at}.self_attn.k_proj`, x), t));
      const values = normed.map((x) => linear(`${at}.self_attn.v_proj`, x));
      stream = stream.map((x, t) => {
        const query = rotate(linear(`${at}.self_attn.q_proj`, normed[t]), t);
        const from = Math.max(0, t + 1 - window);
        const attended = attend(query, keys.slice(from, t + 1), values.slice(from, t + 1));
        const middle = add(x, linear(`${at}.self_attn.o_proj`, attended));
        const input = norm(`${at}.post_attention_layernorm`, middle);
        const up = linear(`${at}.mlp.up_proj`, input);
        const gated = linear(`${at}.mlp.gate_proj`, input).map((gate, i) => (gate / (1 + Math.exp(-gate))) * up[i]);
        return add(middle, linear(`${at}.mlp.down_proj`, gated));
      });
    }
    return linear('lm_head', norm('model.norm', stream.at(-1)!));
  };
  const greedy = (tokens: readonly number[], count: number) => {
    const all = [...tokens];
    while (all.length < tokens.length + count) all.push(argmax(logits(all)));
    return all.slice(tokens.length);
  };
  return { logits, greedy };
}

function frequency(config: any, pair: number, size: number): number {
  const rope = config.rope_scaling ?? config.rope_parameters ?? {};
  const base = 1 / (rope.rope_theta ?? config.rope_theta ?? 10000) ** ((2 * pair) / size);
  const type = rope.rope_type ?? rope.type;
  if (type === 'linear') return base / rope.factor;
  if (type !== 'llama3') return base;
  const { low_freq_factor: low, high_freq_factor: high, original_max_position_embeddings: original } = rope;
  const wavelength = (2 * Math.PI) / base;
  if (wavelength < original / high) return base;
  if (wavelength > original / low) return base / rope.factor;
  const smooth = (original / wavelength - low) / (high - low);
  return ((1 - smooth) * base) / rope.factor + smooth * base;
}

const dot = (a: number[], b: number[]) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const add = (a: number[], b: number[]) => a.map((value, i) => value + b[i]);

export function argmax(values: ArrayLike<number>): number {
  return Array.from(values).reduce((best, value, i) => (value > values[best] ? i : best), 0);
}
