// The model in the clear, to compare with. It never stands in for an encrypted one.
import { setImmediate as breathe } from 'node:timers/promises';
import { lazy } from '../../support/lazy.js';
import type { FloatTensor } from '../../tensor/floats.js';
import type { ModelConfig } from '../files/config.js';
import { headWeights, layerWeights } from '../blocks/constants.js';
import { newStats, type Conversation, type Decoder } from './conversation.js';
import { embed, floatHead, floatLayer } from '../compile/float-pass.js';
import type { Cache } from '../families/llama.js';
import { EMBEDDING, type Weights } from '../files/weights.js';

export function plainDecoder(config: ModelConfig, weights: Weights): Decoder {
  const { width, layers } = config;
  const source = { digest: '', config, weights };
  const table = lazy(() => weights.read(EMBEDDING));

  const conversation = (waiting: readonly number[], caches: readonly Cache<FloatTensor>[]): Conversation => ({
    get length() {
      return waiting.length + (caches[0]?.keys.shape[0] ?? 0);
    },
    fork: () => conversation(waiting, caches),
    async advance(tokens, { signal } = {}) {
      let x = embed(width, (token) => table().subarray(token * width, (token + 1) * width), [...waiting, ...tokens]);
      const next: Cache<FloatTensor>[] = [];
      for (let layer = 0; layer < layers; layer++) {
        await breathe();
        signal?.throwIfAborted();
        [{ x }, next[layer]] = floatLayer(config, layerWeights(source, layer), { x }, caches[layer]);
      }
      [waiting, caches] = [[], next];
      const last = { shape: [1, 1, width], data: x.data.subarray(-width) };
      return Float32Array.from(floatHead(config, headWeights(source), last).data);
    },
  });

  return {
    simulated: false,
    stats: newStats(),
    converse: (prefix = []) => conversation(prefix, []),
    converseTogether(prefix = []) {
      const each: Conversation[] = [];
      return {
        advance: (lists, listeners) =>
          Promise.all(lists.map((tokens, i) => (each[i] ??= conversation(prefix, [])).advance(tokens, listeners))),
      };
    },
    close: async () => undefined,
  };
}
