import { readdirSync, readFileSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { DEMO_MODEL_FOLDER } from '../../../models/demo.js';
import { worstError } from '../../compare.js';
import { openReference } from '../../models/decoder/reference.js';

const STORY = 'Once upon a time afterwards the window, and then he w';

test.each([
  ['@huggingface/transformers', { dtype: 'fp32' }],
  ['@xenova/transformers', { quantized: false }],
])('the demo model tells the same story in %s', async (name, options) => {
  const { env, pipeline } = await import(name);
  Object.assign(env, { localModelPath: dirname(DEMO_MODEL_FOLDER), allowRemoteModels: false });
  const generate = await pipeline('text-generation', basename(DEMO_MODEL_FOLDER), options);
  const [result] = await generate('Once upon a time', { max_new_tokens: 16, add_special_tokens: true });
  expect(result.generated_text).toBe(STORY);

  const foreign = 'Größe: 3 € 😀';
  expect(generate.tokenizer.decode(generate.tokenizer.encode(foreign), { skip_special_tokens: true })).toBe(foreign);
  await generate.dispose();
});

test('both hosts get the same graph, in a folder of under 3 MB', () => {
  const graph = (name) => readFileSync(join(DEMO_MODEL_FOLDER, 'onnx', name));
  expect(graph('model.onnx').equals(graph('decoder_model_merged.onnx'))).toBe(true);
  const sizes = readdirSync(DEMO_MODEL_FOLDER, { recursive: true }).map(
    (name) => statSync(join(DEMO_MODEL_FOLDER, name)).size,
  );
  expect(sizes.reduce((a, b) => a + b)).toBeLessThan(3e6);
});

test('the safetensors give the logits of the graph', async () => {
  const { AutoModelForCausalLM, AutoTokenizer } = await import('@huggingface/transformers');
  const inputs = (await AutoTokenizer.from_pretrained(DEMO_MODEL_FOLDER))(STORY);
  const model = await AutoModelForCausalLM.from_pretrained(DEMO_MODEL_FOLDER, { dtype: 'fp32' });
  const expected = (await model(inputs)).logits.slice(null, -1, null).data;
  const actual = openReference(DEMO_MODEL_FOLDER).logits(Array.from(inputs.input_ids.data, Number));
  expect(worstError(actual, expected)).toBeLessThan(1e-4);
  await model.dispose();
});
