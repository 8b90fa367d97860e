import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import * as huggingface from '@huggingface/transformers';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { plainSoftmax } from '../../../attention/softmax/reference.js';
import { writeModelFolder } from '../../../scripts/demo-model/folder.js';
import { initialWeights, predictWindow } from '../../../scripts/demo-model/llama.js';
import { encode, learnVocabulary, START_TOKEN } from '../../../scripts/demo-model/vocabulary.js';

const shape = { vocabulary: 300, layers: 2, heads: 4, keyValueHeads: 2, headSize: 4, feedForward: 8, context: 8 };
const vocabulary = learnVocabulary('Once upon a time there was a king, and the king had three daughters.', 300);
const numbers = fc.sample(fc.noBias(fc.nat(2 ** 20 - 1)), 10_000);
const weights = initialWeights(shape, () => numbers.pop()! / 2 ** 20);
// Larger weights and uneven gains make every part of the graph count.
for (const { values } of Object.values(weights)) values.set(values.map((value, i) => value * (1 + (i % 3))));

const folder = mkdtempSync(join(tmpdir(), 'ciphermax-demo-'));
beforeAll(() => {
  const saved = Object.entries(weights).map(([name, matrix]) => [name, { ...matrix, values: [...matrix.values] }]);
  writeModelFolder({ shape, vocabulary, weights: Object.fromEntries(saved) }, folder);
  Object.assign(huggingface.env, { localModelPath: dirname(folder), allowRemoteModels: false });
});
afterAll(() => rmSync(folder, { recursive: true }));

test('the exported graph computes what was trained', async () => {
  const window = [1, 270, 3, 299, 270, 0, 7, 280, 100];
  const row = (values) => new huggingface.Tensor('int64', BigInt64Array.from(values, BigInt), [1, values.length]);
  const model = await huggingface.AutoModelForCausalLM.from_pretrained(basename(folder), { dtype: 'fp32' });
  const { logits } = await model({ input_ids: row(window.slice(0, -1)), attention_mask: row(Array(8).fill(1)) });
  const shares = plainSoftmax(logits.data, shape.vocabulary);
  const loss = window.slice(1).reduce((sum, next, i) => sum - Math.log(shares[i * shape.vocabulary + next]) / 8, 0);
  expect(loss).toBeCloseTo(predictWindow(shape, weights, window).loss, 4);
  await model.dispose();
});

test('the exported tokenizer splits text as training did', () => {
  const read = (name) => JSON.parse(readFileSync(join(folder, name), 'utf8'));
  const tokenizer = new huggingface.LlamaTokenizer(read('tokenizer.json'), read('tokenizer_config.json'));
  const words = fc.array(fc.constantFrom('the', 'king,', 'daughters.', 'therethe', 'né', '😀', '7'), { minLength: 1 });
  fc.assert(
    fc.property(words, (parts) => {
      expect(tokenizer.encode(parts.join(' '))).toEqual([START_TOKEN, ...encode(vocabulary, parts.join(' '))]);
    }),
  );
});
