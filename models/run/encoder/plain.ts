// An encoder in the clear, to compare with. It never stands in for an encrypted one.
import { setImmediate as breathe } from 'node:timers/promises';
import { asEncoder } from '../../blocks/encoder.js';
import { embedText, FloatEncoderStage } from '../../compile/encoder-pass.js';
import { embeddingInMemory } from '../../compile/float-pass.js';
import type { ModelConfig } from '../../files/config.js';
import type { Weights } from '../../files/weights.js';
import { newStats } from '../conversation.js';
import { checkEncoderOutput, checkTexts, type Encoder } from './encoder.js';

export function plainEncoder(model: ModelConfig, weights: Weights): Encoder {
  const config = asEncoder(model);
  const embedding = embeddingInMemory(config, weights);
  return {
    simulated: false,
    stats: newStats(),
    async encode(texts, output, { signal } = {}) {
      checkEncoderOutput(config, output);
      checkTexts(config, texts);
      const states = texts.map((text) => embedText(config, embedding, text));
      for (let index = 0; index <= config.layers; index++) {
        const stage = new FloatEncoderStage(config, index, weights);
        for (const [i, x] of states.entries()) {
          await breathe();
          signal?.throwIfAborted();
          states[i] = stage.run(x, texts[i].ids.length, output);
        }
      }
      return states.map(({ data }) => Float32Array.from(data));
    },
    close: async () => undefined,
  };
}
