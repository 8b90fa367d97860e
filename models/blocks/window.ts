// Reads the sliding window of attention, which must be the same in every layer.
import { z } from 'zod';
import { sizes, type ConfigFile } from './config-file.js';
import type { Dimensions } from './family.js';

const fieldsSchema = z.object({
  sliding_window: sizes.positions.nullish(),
  layer_types: z.array(z.string()).nullish(),
});

export interface WindowRule {
  /** Of a config without `sliding_window`. */
  readonly usual?: number;
  readonly switchedOff?: boolean;
  /** The first layer that has the window, unless `layer_types` says which do. */
  readonly firstLayer?: number;
}

/** Undefined if every token sees the whole context. */
export function readWindow(
  file: ConfigFile,
  { layers, context }: Dimensions,
  { usual, switchedOff, firstLayer = 0 }: WindowRule = {},
): number | undefined {
  const { sliding_window: window, layer_types: types } = file.read(fieldsSchema, { sliding_window: usual });
  if (types?.some((type) => type !== 'full_attention' && type !== 'sliding_attention')) {
    throw file.unsupported('layer_types', types);
  }
  if (switchedOff || window == null || window >= context) return undefined;
  const slides = Array.from({ length: layers }, (_, i) => (types ? types[i] !== 'full_attention' : i >= firstLayer));
  if (slides.every(Boolean)) return window;
  if (!slides.some(Boolean)) return undefined;
  const remedy = 'Choose a model whose layers all have the same window';
  throw types
    ? file.unsupported('layer_types', types, remedy)
    : file.unsupported('max_window_layers', firstLayer, remedy);
}
