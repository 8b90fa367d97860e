import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';

/** All that the arithmetic needs to know besides the weights. */
export interface ModelConfig {
  readonly vocabulary: number;
  /** Of the residual stream. */
  readonly width: number;
  readonly layers: number;
  readonly heads: number;
  readonly kvHeads: number;
  readonly headDim: number;
  /** Of the gate and up projections. */
  readonly hidden: number;
  /** The most tokens in a sequence. */
  readonly context: number;
  /** Added to the mean square in every RMSNorm. */
  readonly epsilon: number;
  /** Radians a position, for the channels i and i + headDim / 2 of a head, with any scaling applied. */
  readonly ropeFrequencies: readonly number[];
  readonly qkvBias: boolean;
  readonly outputBias: boolean;
  readonly mlpBias: boolean;
  /** A token attends to this many positions at most, its own among them. The same in every layer. */
  readonly slidingWindow?: number;
}

/** What Python's transformers assumes for a field that config.json leaves out. */
const DEFAULTS = {
  llama: { max_position_embeddings: 2048 },
  mistral: { max_position_embeddings: 131072, num_key_value_heads: 8, sliding_window: 4096 },
  qwen2: { max_position_embeddings: 32768, num_key_value_heads: 32, sliding_window: 4096 },
};

/** Fields of related architectures, each with the values at which it changes nothing. Null never does. */
const NEUTRAL: Record<string, readonly unknown[]> = {
  hidden_act: ['silu', 'swish'],
  hidden_activation: ['silu', 'swish'],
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

// The limits are far above any published model. They stop a damaged file from sizing an array.
const count = (most: number): z.ZodNumber => z.number().int().min(1).max(most);
const positive = z.number().positive();

const ropeSchema = z.looseObject({
  rope_type: z.string().nullish(),
  type: z.string().nullish(),
  rope_theta: positive.nullish(),
  factor: positive.nullish(),
  low_freq_factor: positive.nullish(),
  high_freq_factor: positive.nullish(),
  original_max_position_embeddings: positive.nullish(),
});

const fieldsSchema = z.looseObject({
  model_type: z.enum(['llama', 'mistral', 'qwen2']),
  architectures: z.array(z.string()).nullish(),
  auto_map: z.record(z.string(), z.unknown()).nullish(),
  vocab_size: count(2 ** 24),
  hidden_size: count(2 ** 20),
  intermediate_size: count(2 ** 22),
  num_hidden_layers: count(2 ** 12),
  num_attention_heads: count(2 ** 12),
  num_key_value_heads: count(2 ** 12).nullish(),
  head_dim: count(2 ** 16).nullish(),
  max_position_embeddings: count(2 ** 32),
  rms_norm_eps: z.number().nonnegative().default(1e-6),
  rope_theta: positive.nullish(),
  rope_scaling: ropeSchema.nullish(),
  rope_parameters: ropeSchema.nullish(),
  attention_bias: z.boolean().nullish(),
  mlp_bias: z.boolean().nullish(),
  tie_word_embeddings: z.boolean().nullish(),
  sliding_window: count(2 ** 32).nullish(),
  use_sliding_window: z.boolean().nullish(),
  max_window_layers: z.number().int().default(28),
  layer_types: z.array(z.string()).nullish(),
});

type Fields = z.infer<typeof fieldsSchema>;
type Refuse = (field: string, value: unknown, remedy?: string) => CiphermaxError;

/** Reads the contents of a config.json, which messages call `name`. */
export function readModelConfig(json: unknown, name = 'config.json'): ModelConfig {
  const bad = (cause: string): CiphermaxError =>
    new CiphermaxError('BAD_FILE', `${name} does not describe a model: ${cause}. Mend it, or download it again.`);
  const refuse: Refuse = (field, value, remedy = 'Choose a model without it') => {
    const cause = `${name} has ${field} = ${String(JSON.stringify(value)).slice(0, 80)}`;
    return new CiphermaxError('UNSUPPORTED_MODEL', `${cause}, which an encrypted model cannot run. ${remedy}.`);
  };
  if (typeof json !== 'object' || json === null || Array.isArray(json)) throw bad('it is not a JSON object');
  const { model_type: type } = json as { model_type?: unknown };
  if (typeof type !== 'string' || !Object.hasOwn(DEFAULTS, type))
    throw refuse('model_type', type, `Choose one of ${Object.keys(DEFAULTS).join(', ')}, or encrypt only the softmax`);
  const parsed = fieldsSchema.safeParse({ ...DEFAULTS[type as keyof typeof DEFAULTS], ...json });
  if (!parsed.success) throw bad(`${parsed.error.issues[0].path.join('.')}: ${parsed.error.issues[0].message}`);
  const fields = parsed.data;
  refuseOtherArithmetic(fields, refuse);

  const heads = fields.num_attention_heads;
  const kvHeads = fields.num_key_value_heads ?? heads;
  const headDim = fields.head_dim ?? Math.floor(fields.hidden_size / heads);
  if (heads % kvHeads) throw bad(`num_key_value_heads = ${kvHeads} does not divide num_attention_heads = ${heads}`);
  if (headDim % 2 || headDim === 0) throw bad(`head_dim is ${headDim}, and RoPE turns channels in pairs`);
  const slidingWindow = readWindow(fields, refuse);
  return {
    vocabulary: fields.vocab_size,
    width: fields.hidden_size,
    layers: fields.num_hidden_layers,
    heads,
    kvHeads,
    headDim,
    hidden: fields.intermediate_size,
    context: fields.max_position_embeddings,
    epsilon: fields.rms_norm_eps,
    ropeFrequencies: readRope(fields, headDim, refuse),
    // Only llama has switches for its biases.
    qkvBias: type === 'qwen2' || (type === 'llama' && !!fields.attention_bias),
    outputBias: type === 'llama' && !!fields.attention_bias,
    mlpBias: type === 'llama' && !!fields.mlp_bias,
    ...(slidingWindow && { slidingWindow }),
  };
}

function refuseOtherArithmetic(fields: Fields, refuse: Refuse): void {
  for (const [field, neutral] of Object.entries(NEUTRAL))
    if (fields[field] != null && !neutral.includes(fields[field])) throw refuse(field, fields[field]);
  if (fields.auto_map?.AutoModelForCausalLM)
    throw refuse('auto_map', fields.auto_map, 'Choose a model that needs no code of its own');
  if (fields.architectures?.some((name) => name.toLowerCase() !== `${fields.model_type}forcausallm`))
    throw refuse('architectures', fields.architectures, 'Choose a causal language model');
}

/** Version 5 of transformers moved `rope_theta` and `rope_scaling` into `rope_parameters`. */
function readRope(fields: Fields, headDim: number, refuse: Refuse): number[] {
  const field = fields.rope_scaling ? 'rope_scaling' : 'rope_parameters';
  const rope = { ...fields.rope_parameters, ...fields.rope_scaling };
  for (const [key, value] of Object.entries(rope)) {
    const known = Object.hasOwn(ropeSchema.shape, key) || (key === 'partial_rotary_factor' && value === 1);
    if (!known && value != null) throw refuse(`${field}.${key}`, value);
  }
  const need = (key: 'factor' | 'low_freq_factor' | 'high_freq_factor'): number => {
    if (rope[key] == null) throw refuse(`${field}.${key}`, null, 'Give it a number');
    return rope[key];
  };
  const theta = rope.rope_theta ?? fields.rope_theta ?? 10_000;
  const plain = Array.from({ length: headDim / 2 }, (_, i) => theta ** ((-2 * i) / headDim));
  const type = rope.rope_type ?? rope.type ?? 'default';
  if (type === 'default') return plain;
  if (type === 'linear') return plain.map((frequency) => frequency / need('factor'));
  if (type !== 'llama3') throw refuse(`${field}.rope_type`, type, 'Choose a model with default, linear or llama3');

  // A pair that turns fewer than `low` times in the original context slows down by the whole factor, one that turns
  // more than `high` times stays as it is, and those between are blended.
  const [factor, low, high] = [need('factor'), need('low_freq_factor'), need('high_freq_factor')];
  if (high < low) throw refuse(`${field}.high_freq_factor`, high, 'It must be at least low_freq_factor');
  const original = rope.original_max_position_embeddings ?? fields.max_position_embeddings;
  return plain.map((frequency) => {
    const turns = (original * frequency) / (2 * Math.PI);
    const kept = turns <= low ? 0 : turns >= high ? 1 : (turns - low) / (high - low);
    return frequency * (kept + (1 - kept) / factor);
  });
}

function readWindow(fields: Fields, refuse: Refuse): number | undefined {
  const { model_type: type, layer_types: types, num_hidden_layers: layers } = fields;
  if (types?.some((layer) => layer !== 'full_attention' && layer !== 'sliding_attention'))
    throw refuse('layer_types', types);
  const window = type === 'qwen2' && !fields.use_sliding_window ? undefined : fields.sliding_window;
  if (window == null || window >= fields.max_position_embeddings) return undefined;
  // Implementations disagree on whether a llama heeds the field.
  if (type === 'llama') throw refuse('sliding_window', window, 'Remove it, or make the model_type mistral');

  const firstSliding = type === 'qwen2' ? fields.max_window_layers : 0;
  const slides = Array.from({ length: layers }, (_, i) => (types ? types[i] !== 'full_attention' : i >= firstSliding));
  if (slides.every(Boolean)) return window;
  if (!slides.some(Boolean)) return undefined;
  const remedy = 'Choose a model whose layers all have the same window';
  throw types ? refuse('layer_types', types, remedy) : refuse('max_window_layers', firstSliding, remedy);
}
