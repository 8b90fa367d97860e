// Rotary position embeddings (Su et al., 2021), with the scalings that stretch them over a longer context.
import { z } from 'zod';
import { tabulate, type Constant } from '../../tensor/constant.js';
import type { ConfigFile } from './config-file.js';
import { positionOf, tableFor, type Span } from './positions.js';

const positive = z.number().positive().nullish();

const ropeSchema = z.looseObject({
  rope_type: z.string().nullish(),
  type: z.string().nullish(),
  rope_theta: positive,
  factor: positive,
  low_freq_factor: positive,
  high_freq_factor: positive,
  original_max_position_embeddings: positive,
});

/** Version 5 of transformers moved `rope_theta` and `rope_scaling` into `rope_parameters`. */
const fieldsSchema = z.object({
  rope_theta: positive,
  rope_scaling: ropeSchema.nullish(),
  rope_parameters: ropeSchema.nullish(),
});

/** Radians a position, for the channels i and i + headDim / 2 of a head, with any scaling applied. */
export function readRopeFrequencies(
  file: ConfigFile,
  { headDim, context }: { readonly headDim: number; readonly context: number },
): number[] {
  if (headDim % 2 || headDim === 0) throw file.damaged(`head_dim is ${headDim}, and RoPE turns channels in pairs`);
  const fields = file.read(fieldsSchema);
  const field = fields.rope_scaling ? 'rope_scaling' : 'rope_parameters';
  const rope = { ...fields.rope_parameters, ...fields.rope_scaling };
  for (const [key, value] of Object.entries(rope)) {
    const known = Object.hasOwn(ropeSchema.shape, key) || (key === 'partial_rotary_factor' && value === 1);
    if (!known && value != null) throw file.unsupported(`${field}.${key}`, value);
  }
  const need = (key: 'factor' | 'low_freq_factor' | 'high_freq_factor'): number => {
    if (rope[key] == null) throw file.unsupported(`${field}.${key}`, null, 'Give it a number');
    return rope[key];
  };
  const theta = rope.rope_theta ?? fields.rope_theta ?? 10_000;
  const plain = Array.from({ length: headDim / 2 }, (_, i) => theta ** ((-2 * i) / headDim));
  const type = rope.rope_type ?? rope.type ?? 'default';
  if (type === 'default') return plain;
  if (type === 'linear') return plain.map((frequency) => frequency / need('factor'));
  if (type !== 'llama3') {
    throw file.unsupported(`${field}.rope_type`, type, 'Choose a model with default, linear or llama3');
  }

  // A pair that turns fewer than `low` times in the original context slows down by the whole factor, one that turns
  // more than `high` times stays as it is, and those between are blended.
  const factor = need('factor');
  const low = need('low_freq_factor');
  const high = need('high_freq_factor');
  if (high < low) throw file.unsupported(`${field}.high_freq_factor`, high, 'It must be at least low_freq_factor');
  const original = rope.original_max_position_embeddings ?? context;
  return plain.map((frequency) => {
    const turns = (original * frequency) / (2 * Math.PI);
    if (turns <= low) return frequency / factor;
    const kept = Math.min(1, (turns - low) / (high - low));
    return frequency * (kept + (1 - kept) / factor);
  });
}

/** As [tokens, sequences, 1, frequencies]. */
export function anglesOf(span: Span, frequencies: readonly number[]): Constant {
  return tableFor(span, ({ past, tokens, gaps }) => {
    const angle = (token: number, sequence: number, _: number, i: number): number =>
      positionOf(past + token, gaps[sequence]) * frequencies[i];
    return tabulate([tokens, gaps.length, 1, frequencies.length], angle);
  });
}
