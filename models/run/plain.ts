// The model in the clear, to compare with. It never stands in for an encrypted one.
import { setImmediate as breathe } from 'node:timers/promises';
import type { FloatTensor } from '../../tensor/floats.js';
import type { Cache } from '../blocks/blocks.js';
import { checkIsDecoder } from '../blocks/encoder.js';
import { embed, embeddingInMemory, FloatStage } from '../compile/float-pass.js';
import type { ModelConfig } from '../files/config.js';
import type { Weights } from '../files/weights.js';
import { newStats, type Conversation, type Decoder } from './conversation.js';

export function plainDecoder(config: ModelConfig, weights: Weights): Decoder {
  checkIsDecoder(config);
  const { width, layers } = config;
  const embedding = embeddingInMemory(config, weights);

  const conversation = (waiting: readonly number[], caches: readonly Cache<FloatTensor>[]): Conversation => ({
    get length() {
      return waiting.length + (caches[0]?.keys.shape[0] ?? 0);
    },
    fork: () => conversation(waiting, caches),
    async advance(tokens, { signal } = {}) {
      let x = embed(config, embedding, [...waiting, ...tokens], caches[0]?.keys.shape[0] ?? 0);
      const next: Cache<FloatTensor>[] = [];
      for (let layer = 0; layer < layers; layer++) {
        await breathe();
        signal?.throwIfAborted();
        const { stream, cache } = new FloatStage(config, layer, weights).run({ x }, caches[layer]);
        x = stream.x;
        next.push(cache!);
      }
      waiting = [];
      caches = next;
      const last = { shape: [1, 1, width], data: x.data.subarray(-width) };
      return Float32Array.from(new FloatStage(config, layers, weights).run({ x: last }).stream.x.data);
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
