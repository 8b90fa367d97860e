// softmax-token.js BUILD MODEL prints the mean seconds of the second and third token, with only the softmaxes encrypted.
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import * as transformers from '@huggingface/transformers';
import type * as Ciphermax from '../../index.js';

const [root, model] = process.argv.slice(2);
const { withEncryptedSoftmax }: typeof Ciphermax = await import(pathToFileURL(join(root, 'dist/index.js')).href);
const generate = await withEncryptedSoftmax(transformers).pipeline('text-generation', model, { dtype: 'fp32' });
const times: number[] = [];
const streamer = new transformers.TextStreamer(generate.tokenizer, {
  skip_prompt: true,
  callback_function: () => undefined,
  token_callback_function: () => void times.push(performance.now() / 1000),
});
await generate('Once upon a time', { max_new_tokens: 3, streamer });
await generate.dispose();
console.log((times[2] - times[0]) / 2);
