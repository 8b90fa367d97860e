// The model on plain numbers: for calibration, for a public prefix, and for comparisons.
import { FloatPrimitives, type FloatTensor } from '../../tensor/floats.js';
import { Operations, Tensor } from '../../tensor/operations.js';
import type { Ranges } from '../../tensor/ranges.js';
import type { ModelConfig } from '../files/config.js';
import {
  headWeights,
  layerWeights,
  type HeadWeights,
  type LayerWeights,
  type WeightSource,
} from '../blocks/constants.js';
import { head, layer, type Cache, type Stream } from '../families/llama.js';
import { FACTOR, STATE, type Evening } from '../blocks/norms.js';
import { NO_GAP, positionsOf } from '../blocks/positions.js';

export function embed(
  width: number,
  embedding: (token: number, position: number) => ArrayLike<number>,
  tokens: readonly number[],
  past = 0,
): FloatTensor {
  const data = new Float64Array(tokens.length * width);
  tokens.forEach((token, i) => data.set(embedding(token, past + i), i * width));
  return { shape: [tokens.length, 1, width], data };
}

/** Tokens at a time. Their scores stay small, and the event loop can run between them. */
const PIECE = 32;

/** Position 0, and then pieces of the rest. */
export function embedInPieces(
  width: number,
  embedding: (token: number, position: number) => ArrayLike<number>,
  tokens: readonly number[],
): Stream<FloatTensor>[] {
  const starts = [0, ...Array.from({ length: Math.ceil((tokens.length - 1) / PIECE) }, (_, i) => 1 + i * PIECE)];
  return starts.map((start, i) => ({ x: embed(width, embedding, tokens.slice(start, starts[i + 1]), start) }));
}

/** Where a pass records its ranges, and what its norms do. */
export interface Observation {
  readonly ranges?: Ranges;
  readonly evening: readonly Evening[];
}

const UNRECORDED: Observation = { evening: [] };

export function floatLayer(
  config: ModelConfig,
  weights: LayerWeights,
  { x, factor }: Stream<FloatTensor>,
  earlier?: Cache<FloatTensor>,
  { ranges, evening }: Observation = UNRECORDED,
): [Stream<FloatTensor>, Cache<FloatTensor>] {
  const floats = new FloatPrimitives(ranges);
  const t = new Operations<FloatTensor>(floats);
  const positions = positionsOf(config, { past: earlier?.keys.shape[0] ?? 0, tokens: x.shape[0], gaps: NO_GAP });
  const cache = earlier && { keys: new Tensor(earlier.keys), values: new Tensor(earlier.values) };
  const stream = {
    x: new Tensor(floats.observe(STATE, x)),
    factor: evening[0] === 'reused' ? new Tensor(floats.observe(FACTOR, factor!)) : undefined,
  };
  const result = layer(t, config, weights, positions, evening, stream, cache);
  return [
    { x: t.valueOf(result.x), factor: result.factor && t.valueOf(result.factor) },
    { keys: t.valueOf(result.keys), values: t.valueOf(result.values) },
  ];
}

export function floatHead(
  config: ModelConfig,
  weights: HeadWeights,
  x: FloatTensor,
  { ranges, evening }: Observation = UNRECORDED,
): FloatTensor {
  const floats = new FloatPrimitives(ranges);
  const t = new Operations<FloatTensor>(floats);
  return t.valueOf(head(t, config, weights, evening, new Tensor(floats.observe(STATE, x))));
}

/**
 * Takes sequences in pieces through a layer or the head, and returns what comes out. `observations` are for position 0 and
 * for the later ones. `before` is awaited ahead of each piece, with the share of the sequences that is done.
 */
export async function observeStage(
  source: WeightSource,
  stage: number,
  sequences: readonly (readonly Stream<FloatTensor>[])[],
  observations: readonly Observation[],
  before?: (done: number) => Promise<void>,
): Promise<Stream<FloatTensor>[][]> {
  const { config } = source;
  const [ofLayer, ofHead] = [layerWeights(source, stage), headWeights(source)];
  const outputs = sequences.map((pieces) => [...pieces]);
  for (const [index, pieces] of outputs.entries()) {
    let cache: Cache<FloatTensor> | undefined;
    for (const [i, piece] of pieces.entries()) {
      await before?.(index / outputs.length);
      const observation = observations[Math.min(i, 1)];
      if (stage === config.layers) floatHead(config, ofHead, piece.x, observation);
      else [pieces[i], cache] = floatLayer(config, ofLayer, piece, cache, observation);
    }
  }
  return outputs;
}
