import { mkdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { calibrateModel } from '../../../models/compile/calibration.js';
import { readModelConfig } from '../../../models/files/config.js';
import { tensorShapes } from '../../../models/files/outline.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { worstError } from '../../compare.js';
import { FORMS, type RandomModel, type Tensor, writeRandomModel } from './random-model.js';

const base = JSON.parse(readFileSync(join(writeRandomModel(), 'config.json'), 'utf8'));
const read = (fields: object) => readModelConfig({ ...base, ...fields });
const EMBEDDING = 'model.embed_tokens.weight';
const HEAD = 'lm_head.weight';
const NORM = 'model.norm.weight';

test.each(Object.entries(FORMS))('every tensor comes back as it was saved: %s', (_, form) => {
  let saved = new Map<string, Tensor>();
  const { config, weights, embedding } = openCheckpoint(
    writeRandomModel({ ...form, edit: (tensors) => (saved = tensors) }),
  );
  const precision = { F64: 2 ** -23, F32: 2 ** -23, F16: 2 ** -10, BF16: 2 ** -7 }[form.dtype ?? 'F32'];
  for (const name of tensorShapes(config).keys()) {
    const { values } = saved.get(name) ?? saved.get(EMBEDDING)!;
    const actual = weights.read(name);
    expect(actual.length).toBe(values.length);
    expect(worstError(actual, values)).toBeLessThan(precision);
  }
  expect(embedding(3, 0)).toEqual(weights.read(EMBEDDING).slice(3 * config.width, 4 * config.width));
});

test('old and new spellings of RoPE give the same frequencies', () => {
  const expected = [0.25, 0.025, 0.0025, 0.00025].map((value) => expect.closeTo(value, 12));
  expect(read({ rope_theta: 1e4, rope_scaling: { type: 'linear', factor: 4 } }).ropeFrequencies).toEqual(expected);
  const rope_parameters = { rope_type: 'linear', factor: 4, rope_theta: 1e4 };
  expect(read({ rope_parameters }).ropeFrequencies).toEqual(expected);
});

test('a window counts only where the model applies it', () => {
  const qwen = { model_type: 'qwen2', sliding_window: 8 };
  expect(read({ model_type: 'mistral', sliding_window: 8 }).slidingWindow).toBe(8);
  expect(read({ model_type: 'mistral', max_position_embeddings: 8192 }).slidingWindow).toBe(4096);
  expect(read({ model_type: 'mistral', sliding_window: null }).slidingWindow).toBeUndefined();
  expect(read(qwen).slidingWindow).toBeUndefined();
  expect(read({ ...qwen, use_sliding_window: true, max_window_layers: 0 }).slidingWindow).toBe(8);
  expect(read({ ...qwen, use_sliding_window: true, max_window_layers: 2 }).slidingWindow).toBeUndefined();
});

test.each([
  [{ model_type: 'gemma' }, 'model_type'],
  [{ hidden_act: 'gelu' }, 'hidden_act'],
  [{ quantization_config: { bits: 4 } }, 'quantization_config'],
  [{ partial_rotary_factor: 0.5 }, 'partial_rotary_factor'],
  [{ rope_parameters: { partial_rotary_factor: 0.5 } }, 'rope_parameters.partial_rotary_factor'],
  [{ rope_scaling: { type: 'dynamic', factor: 2 } }, '"dynamic"'],
  [{ rope_parameters: { rope_type: 'yarn', factor: 2 } }, '"yarn"'],
  [{ rope_scaling: { type: 'linear' } }, 'rope_scaling.factor'],
  [{ architectures: ['LlamaForSequenceClassification'] }, 'architectures'],
  [{ auto_map: { AutoModelForCausalLM: 'own.Model' } }, 'auto_map'],
  [{ sliding_window: 8 }, 'sliding_window'],
  [{ model_type: 'qwen2', use_sliding_window: true, sliding_window: 8, max_window_layers: 1 }, 'max_window_layers'],
  [{ num_key_value_heads: 3 }, 'num_key_value_heads'],
  [{ head_dim: 5 }, 'head_dim'],
  [{ num_hidden_layers: 1e9 }, 'num_hidden_layers'],
  [{ hidden_size: undefined }, 'hidden_size'],
])('%j is refused by name', (fields, name) => {
  expect(() => read(fields)).toThrow(name);
});

test.each<[string, RandomModel['edit'], RegExp]>([
  ['a missing tensor', (t) => t.delete(NORM), /lacks the tensor model.norm.weight/],
  ['a wrong shape', (t) => t.get(EMBEDDING)!.shape.reverse(), /shape \[16,40\], not \[40,16\]/],
  ['a tensor without a place', (t) => t.set('model.layers.0.self_attn.q_norm.weight', t.get(NORM)!), /q_norm/],
  ['a tied head that differs', (t) => t.set(HEAD, { shape: [40, 16], values: Array(640).fill(1) }), /differs/],
])('%s is refused on opening', (_, edit, message) => {
  expect(() => openCheckpoint(writeRandomModel({ edit }))).toThrow(message);
});

test('a second copy of a tied head and stored frequencies do no harm', () => {
  const edit: RandomModel['edit'] = (tensors) =>
    tensors.set(HEAD, tensors.get(EMBEDDING)!).set('model.layers.0.self_attn.rotary_emb.inv_freq', tensors.get(NORM)!);
  expect(openCheckpoint(writeRandomModel({ edit })).weights.read(HEAD)).toHaveLength(640);
});

test('a weight that is not finite is refused when it is read', () => {
  const { weights } = openCheckpoint(writeRandomModel({ edit: (tensors) => (tensors.get(NORM)!.values[3] = NaN) }));
  expect(() => weights.read(NORM)).toThrow(/model.norm.weight .* holds NaN/);
});

test.each([3e38, -Infinity, NaN])('a weight of %s is refused by name before calibration starts', async (value) => {
  const name = 'model.layers.1.mlp.down_proj.weight';
  const { config, weights } = openCheckpoint(
    writeRandomModel({ edit: (tensors) => (tensors.get(name)!.values[3] = value) }),
  );
  const events = [];
  const calibration = calibrateModel(config, weights, [[1, 2, 3]], { onProgress: (event) => events.push(event) });
  await expect(calibration).rejects.toMatchObject({ code: 'BAD_FILE', message: expect.stringContaining(name) });
  expect(events).toEqual([]);
});

test('a config and an index with a byte-order mark load', () => {
  const folder = writeRandomModel({ shards: 2 });
  const { config, weights } = openCheckpoint(folder);
  for (const path of ['config.json', 'model.safetensors.index.json'].map((name) => join(folder, name))) {
    writeFileSync(path, `\ufeff${readFileSync(path, 'utf8')}`);
  }
  expect(openCheckpoint(folder).config).toEqual(config);
  expect(openCheckpoint(folder).weights.read(NORM)).toEqual(weights.read(NORM));
});

test('an adapter beside the weights is refused by name', () => {
  const folder = writeRandomModel();
  writeFileSync(join(folder, 'adapter_config.json'), '{"peft_type":"LORA"}');
  expect(() => openCheckpoint(folder)).toThrow(/adapter_config.json.*merge_and_unload/);
});

test('tensors may lack the name of the base model, as those of the first GPT-2 do', () => {
  const edit: RandomModel['edit'] = (tensors) => {
    for (const [name, tensor] of [...tensors]) tensors.set(name.replace('model.', ''), tensor).delete(name);
  };
  const expected = openCheckpoint(writeRandomModel()).weights.read(HEAD);
  expect(openCheckpoint(writeRandomModel({ edit })).weights.read(HEAD)).toEqual(expected);
});

test('published ranges keep only the leading bits of what calibration saw', async () => {
  const { config, weights } = openCheckpoint(writeRandomModel());
  const { first, later } = await calibrateModel(config, weights, [[1, 5, 9, 7]]);
  const ends = [...first, ...later].flatMap(({ ranges }) => Object.values(ranges).flat(2));
  expect(ends.length).toBeGreaterThan(100);
  expect(ends.filter((end) => (end / 2 ** Math.floor(Math.log2(Math.abs(end)) - 7)) % 1 !== 0)).toEqual([]);
});

test('a cut shard, a missing one and one outside the folder are refused', () => {
  const folder = writeRandomModel({ shards: 2 });
  const shard = join(folder, 'model-2-of-2.safetensors');
  truncateSync(shard, 5000);
  expect(() => openCheckpoint(folder)).toThrow(/cut off after 5000 of/);
  rmSync(shard);
  expect(() => openCheckpoint(folder)).toThrow(/model-2-of-2.safetensors: there is no such file/);
  writeFileSync(join(folder, 'model.safetensors.index.json'), '{"weight_map":{"a":"../a.safetensors"}}');
  expect(() => openCheckpoint(folder)).toThrow(/in the same folder/);
});

test('an ONNX export is told that it has no safetensors', () => {
  const folder = writeRandomModel({ config: { intermediate_size: undefined }, edit: (tensors) => tensors.clear() });
  rmSync(join(folder, 'model.safetensors'));
  mkdirSync(join(folder, 'onnx'));
  expect(() => openCheckpoint(folder)).toThrow(/not an ONNX or GGUF export/);
});
