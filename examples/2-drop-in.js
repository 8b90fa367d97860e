// A transformers.js pipeline with every softmax encrypted: one line differs from the stock program.
import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import * as transformers from '@huggingface/transformers';
import { withEncryptedSoftmax } from 'ciphermax';

const model = fileURLToPath(new URL('../models/demo', import.meta.url));

async function continueStory({ pipeline }) {
  const generate = await pipeline('text-generation', model, { dtype: 'fp32' });
  const [{ generated_text }] = await generate('Once upon a time', { max_new_tokens: 2 });
  console.log(generated_text, generate.encryption?.stats ?? '(plain)');
  await generate.dispose();
  return generated_text;
}

const encrypted = await continueStory(withEncryptedSoftmax(transformers, { params: process.argv[2] }));
assert.equal(encrypted, await continueStory(transformers));
