import { mkdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readModelConfig } from '../../../models/files/config.js';
import { EMBEDDING, HEAD, openCheckpoint, tensorShapes } from '../../../models/files/weights.js';
import { FORMS, type RandomModel, type Tensor, writeRandomModel } from './random-model.js';

const base = JSON.parse(readFileSync(join(writeRandomModel(), 'config.json'), 'utf8'));
const read = (fields: object) => readModelConfig({ ...base, ...fields });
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
    expect(Math.max(...values.map((value, i) => Math.abs(value - actual[i])))).toBeLessThan(precision);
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
