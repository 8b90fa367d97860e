import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { encodePrompt } from '../../../plugin/chat.js';
import { readTokenizer } from '../../../plugin/text/tokenizer.js';
import { chatty, copyOf, pythonCases } from './python-cases.js';
import { HOSTS, loadGenerator } from './support.js';

describe.each(HOSTS)('$name', pythonCases);

test.each([
  ['generation_config.json', { suppress_tokens: 7 }, /generation_config.json .* bad suppress_tokens/],
  ['generation_config.json', { eos_token_id: '</s>' }, /bad eos_token_id/],
  ['config.json', { bad_words_ids: [4] }, /config.json .* bad bad_words_ids/],
  ['tokenizer.json', { model: { type: 'BPE', vocab: {}, merges: [] } }, /empty vocabulary/],
  ['tokenizer_config.json', { chat_template: 7 }, /bad chat_template/],
])('%s with %j is refused while the model loads', async (file, fields, message) => {
  const loading = loadGenerator(HOSTS[0], copyOf(chatty, { [file]: fields }));
  await expect(loading).rejects.toMatchObject({ code: 'BAD_FILE', message: expect.stringMatching(message) });
});

test("a file's setting that no host has is refused only where it would count", async () => {
  const { generate } = await loadGenerator(HOSTS[0], copyOf(chatty, { 'generation_config.json': { typical_p: 0.5 } }));
  await generate('ab', { max_new_tokens: 1 });
  await expect(generate('ab', { do_sample: true })).rejects.toThrow(/typical_p out of the model's generation_config/);
});

test("a template's special tokens may stand in special_tokens_map.json, or be those of the tokenizer's class", () => {
  const folder = copyOf(chatty, { 'special_tokens_map.json': { bos_token: { content: '<unk>' } } });
  rmSync(join(folder, 'tokenizer_config.json'));
  writeFileSync(join(folder, 'chat_template.jinja'), '{{ bos_token }}{{ eos_token }}');
  expect(encodePrompt(readTokenizer(HOSTS[0].stock, folder), [{ role: 'user', content: '' }])).toEqual([0, 2]);
});

test('a token beyond the embedding table is refused, and an option for ONNX draws a warning', async () => {
  const folder = copyOf(chatty, { 'tokenizer_config.json': { added_tokens_decoder: { 40: { content: '<new>' } } } });
  const heard: any[] = [];
  const { generate, hooked } = await loadGenerator(HOSTS[0], folder, { onProgress: (event) => heard.push(event) });
  await expect(generate('a<new>')).rejects.toThrow(/outside the model's embedding table/);
  await hooked.pipeline('text-generation', folder, { dtype: 'q4', device: 'cpu' });
  expect(heard.filter(({ status }) => status === 'warning')).toEqual([
    { status: 'warning', message: expect.stringContaining('`dtype`') },
  ]);
});
