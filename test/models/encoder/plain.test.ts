import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { paramsNamed } from '../../../he/params.js';
import { builtInTexts } from '../../../models/compile/encoder-text.js';
import { postNormChoices } from '../../../models/compile/row-scaling.js';
import { FAMILIES } from '../../../models/families/index.js';
import { readModelConfig } from '../../../models/files/config.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { plainEncoder } from '../../../models/run/encoder/plain.js';
import { checkRunSize, runsFor } from '../../../models/run/encoder/runs.js';
import { plainDecoder } from '../../../models/run/plain.js';
import { worstError } from '../../compare.js';
import { temporaryFolder } from '../decoder/random-model.js';
import { jsonOf, meanOf, NAMES, openFixture } from './fixtures.js';

test('every family of encoders has a fixture', () => {
  expect(NAMES.toSorted()).toEqual(
    Object.keys(FAMILIES)
      .filter((name) => !FAMILIES[name].causal)
      .sort(),
  );
});

test.each(NAMES)("%s gives PyTorch's states, means and logits on floats", async (name) => {
  const { config, weights, texts, output } = openFixture(name);
  const encoder = plainEncoder(config, weights);
  const rows = await encoder.encode(texts, { pooling: 'none' });
  const means = await encoder.encode(texts, { pooling: 'mean' });
  const answers = await encoder.encode(texts, output);
  texts.forEach(({ ids, states, logits = states }, i) => {
    expect(worstError(rows[i], states)).toBeLessThan(1e-4);
    expect(worstError(means[i], meanOf(states, ids.length))).toBeLessThan(1e-4);
    expect(worstError(answers[i], logits)).toBeLessThan(1e-4);
  });
});

test("a checkpoint that calls a norm's weights gamma and beta gives the same states", async () => {
  const { files, texts } = openFixture('bert');
  const folder = temporaryFolder();
  cpSync(files.folder, folder, { recursive: true });
  const path = join(folder, 'model.safetensors');
  const renamed = readFileSync(path, 'latin1')
    .replaceAll('Norm.weight"', 'Norm.gamma" ')
    .replaceAll('Norm.bias', 'Norm.beta');
  writeFileSync(path, renamed, 'latin1');
  const { config, weights, locate } = openCheckpoint(folder);
  expect(locate('bert.embeddings.LayerNorm.weight').name).toMatch(/gamma$/);
  const [states] = await plainEncoder(config, weights).encode([texts[1]], { pooling: 'none' });
  expect(worstError(states, texts[1].states)).toBeLessThan(1e-4);
});

test('the built-in texts have an empty one and pairs, and keep their last separator in a short context', () => {
  const encode = (text: string) => Array.from(text, (letter) => 3 + (letter.codePointAt(0)! % 40));
  const frame = (first: number[], second?: number[]) => ({ ids: [1, ...first, 2, ...(second ? [...second, 2] : [])] });
  const texts = builtInTexts(openFixture('bert').config, { encode, frame }, 12).map(({ ids }) => ids);
  expect(texts).toContainEqual([1, 2]);
  expect(texts).toContainEqual([1, 2, 2]);
  expect(Math.max(...texts.map(({ length }) => length))).toBe(12);
  expect(texts.filter((ids) => ids.at(-1) !== 2 || ids.some((id) => id >= 37))).toEqual([]);
});

test.each([
  [{ tokens: 24, sequences: 1 }, /power of two/],
  [{ tokens: 16, sequences: 3 }, /power of two up to 64/],
  [{ tokens: 16, sequences: 128 }, /power of two up to 64/],
  [{ tokens: 128, sequences: 1 }, /do not fit the context/],
])('a run of %j is refused before anything is planned', (size, message) => {
  expect(() => checkRunSize(paramsNamed(), openFixture('bert').config, 42, size)).toThrow(message);
});

test.each([
  [{ ids: [] }, /at least one token/],
  [{ ids: Array(43).fill(2) }, /43 tokens do not fit/],
  [{ ids: [37] }, /below the vocabulary's 37/],
  [{ ids: [2, 3], types: [0, 2] }, /token types/],
  [{ ids: [2, 3], types: [0] }, /token types/],
])('the text %j is refused', async (text, message) => {
  const { config, weights } = openFixture('bert');
  await expect(plainEncoder(config, weights).encode([text], { pooling: 'mean' })).rejects.toThrow(message);
});

test('a model is refused for what it was not trained for', async () => {
  const { config, weights, texts } = openFixture('mpnet');
  const logits = plainEncoder(config, weights).encode(texts, { pooling: 'cls', logits: true });
  await expect(logits).rejects.toThrow(/no classifier/);
  expect(() => plainDecoder(config, weights)).toThrow(/is an encoder/);
});

test.each([
  ['bert', { position_embedding_type: 'relative_key' }],
  ['bert', { is_decoder: true }],
  ['bert', { hidden_act: 'relu' }],
  ['bert', { architectures: ['BertForQuestionAnswering'] }],
  ['bert', { auto_map: { AutoModel: 'modeling.Other' } }],
  ['distilbert', { n_heads: 4 }],
  ['roberta', { max_position_embeddings: 2 }],
  ['mpnet', { relative_attention_num_buckets: 64 }],
])('%s with %j is refused by name', (name, fields) => {
  expect(() => readModelConfig({ ...jsonOf(name, 'config.json'), ...fields })).toThrow(Object.keys(fields)[0]);
});

test("a norm scales its rows where their sizes are as far apart as in MPNet's, whose epsilon is large", () => {
  const outline = { norms: [{ name: 'norm', input: 'sum', epsilon: 1e-5 }], output: 'sum' };
  const choicesFor = (largestRow: number) =>
    postNormChoices(outline, {
      sum: [
        [-300, 300],
        [0.54, largestRow],
      ],
    });
  expect(choicesFor(46)).toEqual({ norm: 'rough' });
  expect(choicesFor(12)).toEqual({});
});

test('texts share a run with those of their padded length', () => {
  const config = { ...openFixture('bert').config, heads: 12 };
  const sizesOf = (lengths: number[]) =>
    runsFor(paramsNamed(), config, lengths).map(({ tokens, sequences, texts }) => [tokens, sequences, texts.length]);
  expect(sizesOf([2, 17, 16, 9])).toEqual([
    [16, 4, 3],
    [32, 1, 1],
  ]);
  expect(sizesOf(Array(97).fill(16))).toEqual([
    [16, 64, 64],
    [16, 32, 32],
    [16, 1, 1],
  ]);
  expect(sizesOf([300, 512])).toEqual([
    [512, 1, 1],
    [512, 1, 1],
  ]);
});
