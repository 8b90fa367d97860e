// The model on plain numbers: for calibration, for a public prefix, and for comparisons.
import { FloatPrimitives, type FloatTensor } from '../../tensor/floats.js';
import { Operations, Tensor } from '../../tensor/operations.js';
import type { Ranges } from '../../tensor/ranges.js';
import type { LlamaConfig } from './config.js';
import type { HeadWeights, LayerWeights } from './constants.js';
import { head, layer, type Cache } from './model.js';
import { STATE, type Evened } from './norms.js';
import { NO_GAP, positionsOf } from './positions.js';

export function embed(
  width: number,
  embedding: (token: number) => ArrayLike<number>,
  tokens: readonly number[],
): FloatTensor {
  const data = new Float64Array(tokens.length * width);
  tokens.forEach((token, i) => data.set(embedding(token), i * width));
  return { shape: [tokens.length, 1, width], data };
}

/** Tokens at a time. Their scores stay small, and the event loop can run between them. */
const PIECE = 32;

/** Position 0, and then pieces of the rest. */
export function embedInPieces(
  width: number,
  embedding: (token: number) => ArrayLike<number>,
  tokens: readonly number[],
): FloatTensor[] {
  const starts = [0, ...Array.from({ length: Math.ceil((tokens.length - 1) / PIECE) }, (_, i) => 1 + i * PIECE)];
  return starts.map((start, i) => embed(width, embedding, tokens.slice(start, starts[i + 1])));
}

export function floatLayer(
  config: LlamaConfig,
  weights: LayerWeights,
  x: FloatTensor,
  earlier?: Cache<FloatTensor>,
  ranges?: Ranges,
  evened: Evened = [],
): Cache<FloatTensor> & { x: FloatTensor } {
  const floats = new FloatPrimitives(ranges);
  const t = new Operations<FloatTensor>(floats);
  const positions = positionsOf(config, { past: earlier?.keys.shape[0] ?? 0, tokens: x.shape[0], gaps: NO_GAP });
  const cache = earlier && { keys: new Tensor(earlier.keys), values: new Tensor(earlier.values) };
  const result = layer(t, config, weights, positions, evened, new Tensor(floats.observe(STATE, x)), cache);
  return { x: t.valueOf(result.x), keys: t.valueOf(result.keys), values: t.valueOf(result.values) };
}

export function floatHead(
  config: LlamaConfig,
  weights: HeadWeights,
  x: FloatTensor,
  ranges?: Ranges,
  evened: Evened = [],
): FloatTensor {
  const floats = new FloatPrimitives(ranges);
  const t = new Operations<FloatTensor>(floats);
  return t.valueOf(head(t, config, weights, evened, new Tensor(floats.observe(STATE, x))));
}
