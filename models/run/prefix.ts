// The keys and values of a public prefix, which the worker computes in the clear.
import type { Constant } from '../../tensor/constant.js';
import type { FloatTensor } from '../../tensor/floats.js';
import { broadcastIndices, sizeOf, withAxis } from '../../tensor/shape.js';
import type { Cache } from '../blocks/blocks.js';
import { embedInPieces, FloatStage } from '../compile/float-pass.js';
import { familyOf, type Stream } from '../families/index.js';
import type { ModelConfig } from '../files/config.js';
import { outlineOf } from '../files/outline.js';
import type { Checkpoint } from '../files/weights.js';

/** Of one product on one core, fitted to a layer of SmolLM2-135M on up to 769 tokens. */
const WEIGHT_NS = 0.5;
const ATTENTION_NS = 6;

/** An estimate for running a prefix through one layer. */
export function prefixMilliseconds(config: ModelConfig, tokens: number): number {
  const firstLayer = `${familyOf(config).layerList}.0.`;
  const tensors = [...outlineOf(config).tensors].filter(([name]) => name.startsWith(firstLayer));
  const weights = tensors.reduce((total, [, shape]) => total + sizeOf(shape), 0);
  // Half of all pairs of tokens, each with a product for its score and one for its value.
  const attention = tokens ** 2 * config.heads * config.headDim;
  return (tokens * weights * WEIGHT_NS + attention * ATTENTION_NS) / 1e6;
}

/** Keeps the last prefix that it ran, as far as it was asked for. */
export class PrefixRunner {
  private held?: { tokens: string; pieces: Stream<FloatTensor>[]; caches: Cache<FloatTensor>[] };

  /** `beforePiece` is called ahead of each piece of each layer. If it throws, the layers that are done still serve. */
  constructor(
    private readonly model: Pick<Checkpoint, 'config' | 'weights' | 'embedding'>,
    private readonly beforePiece?: () => void,
  ) {}

  cacheOf(tokens: readonly number[], layer: number): Cache<FloatTensor> {
    const { config, weights, embedding } = this.model;
    if (this.held?.tokens !== tokens.join()) {
      this.held = { tokens: tokens.join(), pieces: embedInPieces(config, embedding, tokens), caches: [] };
    }
    const { held } = this;
    while (held.caches.length <= layer) {
      const stage = new FloatStage(config, held.caches.length, weights);
      let cache: Cache<FloatTensor> | undefined;
      held.pieces = held.pieces.map((piece) => {
        this.beforePiece?.();
        const result = stage.run(piece, cache);
        cache = result.cache;
        return result.stream;
      });
      held.caches.push(cache!);
    }
    return held.caches[layer];
  }
}

/** The same rows for each sequence. A client has no runner: its dry run never reads them. */
export function prefixCache(
  { heads, headDim }: ModelConfig,
  { prefix, gaps }: { readonly prefix: readonly number[]; readonly gaps: readonly unknown[] },
  layer: number,
  runner?: PrefixRunner,
): Cache<Constant> | undefined {
  if (prefix.length === 0) return undefined;
  const shape = [prefix.length, gaps.length, heads, headDim];
  const rows = (which: 'keys' | 'values'): Constant => ({
    shape,
    read() {
      const { data } = runner!.cacheOf(prefix, layer)[which];
      return broadcastIndices(shape, withAxis(shape, 1, 1)).map((at) => data[at]);
    },
  });
  return { keys: rows('keys'), values: rows('values') };
}
