import { expect, test } from 'vitest';
import { openEncryptedDecoder } from '../../../service.js';
import { worstError } from '../../compare.js';
import { openCalibrated, tokensOf } from './calibrated.js';
import { writeRandomModel } from './random-model.js';
import { openReference } from './reference.js';

test('a whole layer and the head, at real security, give every logit within 0.02', { timeout: 400_000 }, async () => {
  const sizes = { hidden_size: 64, intermediate_size: 172, num_attention_heads: 8, num_key_value_heads: 4 };
  const folder = writeRandomModel({ config: { ...sizes, num_hidden_layers: 1, vocab_size: 128 } });
  const { model, served } = await openCalibrated(folder);
  const llama = await openEncryptedDecoder(model, served, { onProgress: () => undefined });
  const tokens = tokensOf(model.config, 6, 99);
  const conversation = llama.converse(tokens.slice(0, 4));
  try {
    // The second token reads the first one's keys and values from the encrypted cache.
    for (const length of [5, 6]) {
      const logits = await conversation.advance([tokens[length - 1]]);
      expect(worstError(logits, openReference(folder).logits(tokens.slice(0, length)))).toBeLessThan(0.02);
    }
  } finally {
    await llama.close();
  }
});
