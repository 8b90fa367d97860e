// transformers.js 3 brings its own onnxruntime-node, so it has a file, and thus a process, to itself.
import * as transformers from 'transformers-3';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { withEncryptedSoftmax } from '../../index.js';
import { DEMO_MODEL_FOLDER } from '../../models/demo.js';
import { plainDecoder } from '../../models/run/plain.js';
import { openCheckpoint } from '../../models/files/weights.js';
import { hookWholeModels } from '../../plugin/tasks/transformers.js';
import { chatCases } from './tasks/chat-cases.js';
import { encoderCases } from './tasks/encoder-cases.js';
import { pythonCases } from './tasks/python-cases.js';

const PROMPT = 'Once upon a time';
const load = (host: any) => host.pipeline('text-generation', DEMO_MODEL_FOLDER, { dtype: 'fp32' });
const hook = (options: object) => withEncryptedSoftmax(transformers, { onProgress() {}, ...options });
let [stock, simulated]: any[] = [];

beforeAll(async () => {
  transformers.env.allowRemoteModels = false;
  stock = await load(transformers);
  simulated = await load(hook({ simulate: true, params: 'insecure-n12' }));
});
afterAll(() => Promise.all([stock?.dispose(), simulated?.dispose()]));

test('version 3 gives the stock text on ciphertexts, with every softmax hooked', async () => {
  expect(transformers.env.version).toMatch(/^3\./);
  const generate = await load(hook({ params: 'insecure-n12' }));
  const config = { max_new_tokens: 2 };
  expect(await generate(PROMPT, config)).toEqual(await stock(PROMPT, config));
  const layers = generate.model.config.num_hidden_layers;
  expect(generate.encryption.stats).toMatchObject({ attentionCalls: 2 * layers, tokenCalls: 2 });
  await generate.dispose();
});

test.each([
  ['a padded batch', [PROMPT, 'The'], {}],
  ['a repetition penalty', PROMPT, { repetition_penalty: 1.3 }],
  ['sampling from the best token', PROMPT, { do_sample: true, top_k: 1, temperature: 0.7 }],
])('version 3 gives the stock text for %s', async (_, prompts, settings) => {
  const config = { max_new_tokens: 4, ...settings };
  const before = simulated.encryption.stats.tokenCalls;
  expect(await simulated(prompts, config)).toEqual(await stock(prompts, config));
  expect(simulated.encryption.stats.tokenCalls - before).toBe(4);
});

test("version 3 gives the stock text on a whole model's forward pass, here in floats", async () => {
  const { config, weights } = openCheckpoint(DEMO_MODEL_FOLDER);
  const open = async () => plainDecoder(config, weights);
  const whole = await load(hookWholeModels(transformers, open, { simulate: true, context: 16 }));
  const settings = { max_new_tokens: 4, repetition_penalty: 1.3 };
  expect(await whole([PROMPT, 'The'], settings)).toEqual(
    await stock([PROMPT, 'The'], { ...settings, add_special_tokens: true }),
  );
});

describe('a whole model on version 3', () => pythonCases({ stock: transformers, old: false }));
describe('a chat on version 3', () => chatCases({ stock: transformers }));
describe('an encoder on version 3', () => encoderCases({ stock: transformers }));
