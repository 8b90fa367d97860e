import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cacheFolder } from '../../../support/paths.js';
import { FLOAT_BYTES, type FloatType, safetensorsHeader } from '../../../support/safetensors.js';

export interface RandomModel {
  seed?: number;
  dtype?: FloatType;
  shards?: number;
  /** Fields of config.json, over those of a tiny llama. */
  config?: Record<string, unknown>;
  chatTemplate?: string;
  /** Changes the tensors before they are written. */
  edit?: (tensors: Map<string, Tensor>) => void;
}

export interface Tensor {
  shape: number[];
  values: number[];
}

/** One model of each form that must run. */
export const FORMS: Record<string, RandomModel> = {
  'plain llama': {},
  'one K/V head, a separate output head, fp16': {
    dtype: 'F16',
    config: { num_attention_heads: 4, num_key_value_heads: 1, tie_word_embeddings: false },
  },
  'odd sizes, a head_dim of its own, every bias, shards': {
    shards: 3,
    config: {
      vocab_size: 37,
      hidden_size: 15,
      intermediate_size: 21,
      num_attention_heads: 6,
      num_key_value_heads: 3,
      head_dim: 6,
      attention_bias: true,
      mlp_bias: true,
    },
  },
  'llama3 scaling, bf16': {
    dtype: 'BF16',
    config: {
      rope_theta: 100,
      rope_scaling: {
        rope_type: 'llama3',
        factor: 8,
        low_freq_factor: 1,
        high_freq_factor: 4,
        original_max_position_embeddings: 32,
      },
    },
  },
  'mistral with a window and linear scaling': {
    config: {
      model_type: 'mistral',
      sliding_window: 3,
      rope_parameters: { rope_type: 'linear', factor: 2, rope_theta: 500 },
    },
  },
  qwen2: { config: { model_type: 'qwen2', num_key_value_heads: 1, sliding_window: 2, use_sliding_window: false } },
};

/** Inside the test file's own cache folder, which is removed after it. */
export function temporaryFolder(): string {
  mkdirSync(cacheFolder(), { recursive: true });
  return mkdtempSync(join(cacheFolder(), 'test-'));
}

/** Writes a seeded model with a tokenizer of single characters, and returns its folder. */
export function writeRandomModel(form: RandomModel = {}, folder = temporaryFolder()): string {
  const config: any = {
    model_type: 'llama',
    vocab_size: 40,
    hidden_size: 16,
    intermediate_size: 24,
    num_hidden_layers: 2,
    num_attention_heads: 2,
    num_key_value_heads: form.config?.num_attention_heads ?? 2,
    max_position_embeddings: 64,
    rms_norm_eps: 1e-5,
    tie_word_embeddings: true,
    bos_token_id: 1,
    eos_token_id: 2,
    ...form.config,
  };
  mkdirSync(folder, { recursive: true });
  const writeJson = (name: string, value: object) => writeFileSync(join(folder, name), JSON.stringify(value));
  writeJson('config.json', config);
  writeJson('generation_config.json', { bos_token_id: 1, eos_token_id: 2 });
  writeJson('tokenizer.json', describeTokenizer(config.vocab_size));
  writeJson('tokenizer_config.json', {
    tokenizer_class: 'PreTrainedTokenizer',
    model_max_length: config.max_position_embeddings,
    unk_token: '<unk>',
    bos_token: '<s>',
    eos_token: '</s>',
    pad_token: '</s>',
    chat_template: form.chatTemplate,
  });

  const tensors = randomTensors(config, form.seed ?? 1);
  form.edit?.(tensors);
  const { shards = 1, dtype = 'F32' } = form;
  const fileOf = (i: number) =>
    shards > 1 ? `model-${(i % shards) + 1}-of-${shards}.safetensors` : 'model.safetensors';
  for (let shard = 0; shard < shards; shard++) {
    const part = [...tensors].filter((_, i) => i % shards === shard);
    writeFileSync(join(folder, fileOf(shard)), toSafetensors(part, dtype));
  }
  const weight_map = Object.fromEntries([...tensors.keys()].map((name, i) => [name, fileOf(i)]));
  if (shards > 1) writeJson('model.safetensors.index.json', { weight_map });
  return folder;
}

function randomTensors(config: any, seed: number): Map<string, Tensor> {
  let state = Math.imul(seed, 0x9e3779b1);
  const uniform = () => (state = (Math.imul(state, 1664525) + 1013904223) | 0) / 2 ** 31;
  const tensors = new Map<string, Tensor>();
  const add = (name: string, shape: number[], spread: number, centre = 0) => {
    const length = shape.reduce((a, b) => a * b);
    tensors.set(name, { shape, values: Array.from({ length }, () => centre + spread * uniform()) });
  };
  // A uniform value within ±√(3/n) has the variance 1/n, so each projection keeps the size of its input.
  const linear = (name: string, outputs: number, inputs: number, bias: boolean) => {
    add(`${name}.weight`, [outputs, inputs], Math.sqrt(3 / inputs));
    if (bias) add(`${name}.bias`, [outputs], 0.5);
  };
  const { hidden_size: width, intermediate_size: hidden, num_attention_heads: heads } = config;
  const headDim = config.head_dim ?? Math.floor(width / heads);
  const qkvBias = config.model_type === 'qwen2' || config.attention_bias;
  add('model.embed_tokens.weight', [config.vocab_size, width], 1);
  for (let layer = 0; layer < config.num_hidden_layers; layer++) {
    const at = `model.layers.${layer}`;
    add(`${at}.input_layernorm.weight`, [width], 0.3, 1);
    linear(`${at}.self_attn.q_proj`, heads * headDim, width, qkvBias);
    linear(`${at}.self_attn.k_proj`, config.num_key_value_heads * headDim, width, qkvBias);
    linear(`${at}.self_attn.v_proj`, config.num_key_value_heads * headDim, width, qkvBias);
    linear(`${at}.self_attn.o_proj`, width, heads * headDim, config.attention_bias);
    add(`${at}.post_attention_layernorm.weight`, [width], 0.3, 1);
    linear(`${at}.mlp.gate_proj`, hidden, width, config.mlp_bias);
    linear(`${at}.mlp.up_proj`, hidden, width, config.mlp_bias);
    linear(`${at}.mlp.down_proj`, width, hidden, config.mlp_bias);
  }
  add('model.norm.weight', [width], 0.3, 1);
  if (!config.tie_word_embeddings) add('lm_head.weight', [config.vocab_size, width], 1);
  return tensors;
}

/** The 16-bit types are cut towards zero. */
export function toSafetensors(tensors: [string, Tensor][], dtype: FloatType): Buffer {
  const values = tensors.flatMap(([, tensor]) => tensor.values);
  const data = Buffer.alloc(values.length * FLOAT_BYTES[dtype]);
  const single = Buffer.alloc(4);
  values.forEach((value, i) => {
    single.writeFloatLE(value);
    if (dtype === 'F64') data.writeDoubleLE(value, 8 * i);
    else if (dtype === 'F32') data.writeFloatLE(value, 4 * i);
    else if (dtype === 'BF16') data.writeUInt16LE(single.readUInt16LE(2), 2 * i);
    else {
      // Scaling by 2^(15 - 127) moves the exponent's bias, and makes the same values subnormal as in fp16.
      single.writeFloatLE(Math.abs(value) * 2 ** -112);
      data.writeUInt16LE((value < 0 ? 0x8000 : 0) | (single.readUInt32LE() >> 13), 2 * i);
    }
  });
  return Buffer.concat([safetensorsHeader(tensors.map(([name, { shape }]) => ({ name, dtype, shape }))), data]);
}

/** Three special tokens, then the space, the letters, and other characters as far as the vocabulary goes. */
function describeTokenizer(size: number): object {
  const special = ['<unk>', '<s>', '</s>'];
  const characters = [...' abcdefghijklmnopqrstuvwxyz.:\n0123456789'];
  const tokens = Array.from(
    { length: size },
    (_, id) => special[id] ?? characters[id - 3] ?? String.fromCharCode(256 + id),
  );
  const single = [{ SpecialToken: { id: '<s>', type_id: 0 } }, { Sequence: { id: 'A', type_id: 0 } }];
  return {
    added_tokens: special.map((content, id) => ({ id, content, special: true, normalized: false })),
    normalizer: null,
    pre_tokenizer: null,
    model: { type: 'BPE', unk_token: '<unk>', vocab: Object.fromEntries(tokens.map((t, id) => [t, id])), merges: [] },
    post_processor: {
      type: 'TemplateProcessing',
      single,
      pair: single,
      special_tokens: { '<s>': { id: '<s>', ids: [1], tokens: ['<s>'] } },
    },
    decoder: { type: 'Fuse' },
  };
}
