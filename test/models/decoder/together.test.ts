import { expect, onTestFinished, test } from 'vitest';
import { openEncryptedDecoder } from '../../../service.js';
import { worstError } from '../../compare.js';
import { TOY } from '../../he/kit.js';
import { openCalibrated, tokensOf } from './calibrated.js';
import { type RandomModel, writeRandomModel } from './random-model.js';
import { openReference } from './reference.js';

const WINDOW = { model_type: 'mistral', sliding_window: 3, num_key_value_heads: 1 };

test.each<[string, boolean, RandomModel['config'], number[], number[]]>([
  ['on ciphertexts', false, { num_hidden_layers: 1 }, [1], [1, 4, 2]],
  ['without a public prefix, where one is a single token', true, {}, [], [5, 1, 2, 5]],
  ['with a sliding window', true, WINDOW, [1, 7], [6, 1, 3]],
  ['in several steps and ciphertexts', true, { num_hidden_layers: 1 }, [1], [1, 2, 3, 4, 5, 7, 9, 12, 17]],
])('prompts of different lengths each get their own logits, %s', async (_, simulate, config, prefix, lengths) => {
  const folder = writeRandomModel({ config });
  const [{ model, served }, reference] = [await openCalibrated(folder), openReference(folder)];
  const llama = await openEncryptedDecoder(model, served, { params: TOY, simulate, onProgress() {} });
  onTestFinished(() => llama.close());
  const batch = llama.converseTogether(prefix);
  const texts = lengths.map(() => [...prefix]);
  for (const [step, counts] of [lengths, lengths.map(() => 1)].entries()) {
    const lists = counts.map((count, i) => tokensOf(model.config, count, 100 + 10 * step + i));
    const logits = await batch.advance(lists);
    lists.forEach((tokens, i) => {
      texts[i].push(...tokens);
      expect(worstError(logits[i], reference.logits(texts[i]))).toBeLessThan(0.02);
    });
  }
  await expect(batch.advance([[3]])).rejects.toMatchObject({ code: 'BAD_ARGUMENT' });
});
