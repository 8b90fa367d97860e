// Many prompts through a queue. Start Redis and `ciphermax worker --redis URL` first, and set REDIS_URL to that URL.
import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import * as transformers from '@huggingface/transformers';
import { withEncryptedSoftmax } from 'ciphermax';

const redis = process.env.REDIS_URL;
assert.ok(redis, 'Set REDIS_URL to the Redis server that your workers use.');
const model = fileURLToPath(new URL('../models/demo', import.meta.url));

// `redis` is the only difference from example 2. The secret key stays here; ciphertexts and evaluation keys travel.
const { pipeline } = withEncryptedSoftmax(transformers, { redis, params: process.argv[2] });
const generate = await pipeline('text-generation', model, { dtype: 'fp32' });

// Calls that overlap share their jobs, and with them the bootstraps.
const prompts = ['Once upon a time', 'The king said', 'In the forest'];
const outputs = await Promise.all(prompts.map((prompt) => generate(prompt, { max_new_tokens: 2 })));
await generate.dispose();

outputs.forEach(([{ generated_text }], i) => {
  console.log(generated_text);
  assert.ok(generated_text.startsWith(prompts[i]) && generated_text.length > prompts[i].length);
});
