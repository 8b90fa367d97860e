// A folder or an option means what it means in Python. The demo model's texts are those of transformers 5.27.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DEMO_MODEL_FOLDER } from '../../../models/demo.js';
import { encodePrompt } from '../../../plugin/chat.js';
import { generateRows, tokenize } from '../../../plugin/host.js';
import { readTokenizer } from '../../../plugin/text/tokenizer.js';
import { PACKAGE_ROOT } from '../../../support/paths.js';
import { temporaryFolder, writeRandomModel } from '../../models/decoder/random-model.js';
import { CHAT_TEMPLATE, editJson, loadGenerator } from './engine.js';

const PROMPT = 'Once upon a time';
const ONCE = [325, 285, 311, 432];
const EIGHT = { max_new_tokens: 8 };
export const chatty = writeRandomModel({ chatTemplate: CHAT_TEMPLATE });

export function copyOf(source: string, edits: Record<string, object> = {}) {
  const folder = temporaryFolder();
  cpSync(source, folder, { recursive: true, filter: (path) => !path.endsWith('onnx') });
  for (const [file, fields] of Object.entries(edits)) editJson(folder, file, fields);
  return folder;
}

export function pythonCases(host: { stock: any; old: boolean }) {
  const tokenizerWith = (edits) => readTokenizer(host.stock, copyOf(DEMO_MODEL_FOLDER, edits));
  const loadDemo = () => loadGenerator(host, DEMO_MODEL_FOLDER, { context: 24 });
  const loadRandom = (edits = {}, options = {}) => loadGenerator(host, copyOf(chatty, edits), options);

  test.each([
    [{}, {}, [1, ...ONCE]],
    [{ add_bos_token: false }, {}, ONCE],
    [{ add_bos_token: true }, { post_processor: null }, [1, ...ONCE]],
    [{ add_eos_token: true }, {}, [1, ...ONCE, 2]],
    [{}, { post_processor: null }, ONCE],
    [{ add_bos_token: false, tokenizer_class: 'PreTrainedTokenizerFast' }, {}, [1, ...ONCE]],
  ])('the start token follows %j and %j', (config, json, ids) => {
    expect(tokenize(tokenizerWith({ 'tokenizer_config.json': config, 'tokenizer.json': json }), 'Once')).toEqual(ids);
  });

  test("a tokenizer.json that names no type, as GPT-2's, gives the same ids", () => {
    const { model } = JSON.parse(readFileSync(join(DEMO_MODEL_FOLDER, 'tokenizer.json'), 'utf8'));
    expect(tokenize(tokenizerWith({ 'tokenizer.json': { model: { ...model, type: undefined } } }), 'Once')).toEqual([
      1,
      ...ONCE,
    ]);
  });

  test.each([true, false])('a tokenizer that Python 5 saved gives its ids, with legacy %s', (legacy) => {
    const pre_tokenizer = { type: 'Metaspace', replacement: '▁', prepend_scheme: 'first', split: false };
    const edits = { 'tokenizer.json': { normalizer: null, pre_tokenizer }, 'tokenizer_config.json': { legacy } };
    const tokenizer = tokenizerWith(edits);
    const ids = ['Once', ' Once', '</s>Once'].map((text) => tokenize(tokenizer, text));
    expect(ids).toEqual([
      [1, ...ONCE],
      [1, ...ONCE],
      [1, 2, ...ONCE.slice(1)],
    ]);
  });

  test.each([
    [PROMPT, {}, ' afterwards the w'],
    [PROMPT, { add_special_tokens: false }, 's such a little gre'],
    ['The  king , he said .', {}, " 'What are you go"],
    ['the king and the king and the', { repetition_penalty: 1.2 }, " fox, and said: '"],
    [PROMPT, { suppress_tokens: [328] }, ' heard the fox came to'],
    [PROMPT, { forced_eos_token_id: 300 }, ' afterwards thec'],
    [PROMPT, { stop_strings: ['zz', 'me aft'] }, ' after'],
    [PROMPT, { stop_strings: 'Once' }, ' afterwards the w'],
    [PROMPT, { max_time: 0 }, ' a'],
    [PROMPT, { do_sample: true, temperature: 50, min_p: 1 }, ' afterwards the w'],
    [PROMPT, { max_new_tokens: undefined, max_length: 13 }, ' af'],
  ])('%j with %j comes back as it was, and goes on', async (prompt, options, rest) => {
    const { generate } = await loadDemo();
    expect(await generate(prompt, { ...EIGHT, ...options })).toEqual([{ generated_text: prompt + rest }]);
  });

  test.each([{ eos_token_id: 457 }, { stop_strings: 'ter' }])('a row that has met %j is done', async (ending) => {
    const { generate, engine } = await loadDemo();
    const [prompts, options] = [[PROMPT, 'The'], { ...EIGHT, ...ending }];
    const together = await generate(prompts, options);
    expect(together).toEqual([[{ generated_text: `${PROMPT} after` }], await generate('The', EIGHT)]);
    expect(engine.advances).toHaveLength(3 + 8 + 8);
    const [row] = await generateRows(
      host.stock,
      generate.model,
      prompts.map((text) => tokenize(generate.tokenizer, text)),
      options,
    );
    expect(row.slice(11)).toEqual([328, 303, 457, ...(host.old ? [] : [2, 2, 2, 2, 2])]);
  });

  test.each(['gpt2', 'qwen3'])(
    "%s gives PyTorch's next token, with no start token and no public one",
    async (family) => {
      const folder = copyOf(join(PACKAGE_ROOT, 'test', 'fixtures', 'families', family));
      cpSync(join(chatty, 'tokenizer.json'), join(folder, 'tokenizer.json'));
      editJson(folder, 'tokenizer.json', { post_processor: null });
      const { ids, logits } = JSON.parse(readFileSync(join(folder, 'reference.json'), 'utf8'));
      const { generate, engine } = await loadGenerator(host, folder);
      const lengths = [6, 2];
      const prompts = lengths.map((length) => generate.tokenizer.decode(ids.slice(0, length)));
      const best = lengths.map((length) => logits[length - 1].indexOf(Math.max(...logits[length - 1])));
      await generate(prompts, { max_new_tokens: 2, eos_token_id: null });
      expect(engine.advances).toEqual([ids.slice(0, 6), ids.slice(0, 2), [best[0]], [best[1]]]);
      expect(engine.prefixes).toEqual([[], []]);
    },
  );

  test('a prompt is not cut at model_max_length, and a default length stops at the context', async () => {
    const edits = {
      'tokenizer_config.json': { model_max_length: 4 },
      'generation_config.json': { max_new_tokens: 999 },
    };
    const { generate, engine } = await loadRandom(edits, { context: 10 });
    await generate('abcdefg', { eos_token_id: 99 });
    await generateRows(host.stock, generate.model, [[1, 4, 5, 6, 7, 8, 9, 10, 11]], {});
    expect(engine.advances.map(({ length }) => length)).toEqual([7, 1, 8]);
  });

  test('without a mask, the end-of-text token is no padding', async () => {
    const { generate, engine } = await loadRandom({ 'generation_config.json': { pad_token_id: 2, max_new_tokens: 1 } });
    const { input_ids } = generate.tokenizer('a</s>b');
    await generate.model.generate(host.old ? input_ids : { input_ids });
    expect(engine.advances).toEqual([[4, 2, 5]]);
  });

  test('a final assistant message is continued, and tools reach the template or are refused', async () => {
    const { generate, engine } = await loadRandom();
    const chat = [
      { role: 'user', content: 'hi' },
      { role: 'assistant', content: 'well ' },
    ];
    const [{ generated_text }] = await generate(chat, {
      max_new_tokens: 2,
      min_new_tokens: 2,
      suppress_tokens: [0, 1],
    });
    expect(generate.tokenizer.decode(engine.advances[0])).toBe('hi\nassistant:well ');
    expect(generated_text).toEqual([chat[0], { role: 'assistant', content: expect.stringMatching(/^well ..$/s) }]);
    const tools = [{ name: 'clock' }];
    await expect(generate(chat, { tools })).rejects.toThrow('makes no use of `tools`');
    await generate([chat[0]], {
      max_new_tokens: 1,
      tools,
      chat_template: '{{ tools[0].name }} {{ messages[0].content }}',
    });
    expect(generate.tokenizer.decode(engine.advances.at(-1))).toBe('clock hi');
  });

  test('an option that cannot work is refused by name, before the engine starts', async () => {
    const { generate, engine, hooked } = await loadRandom();
    const inputs = generate.tokenizer('ab');
    for (const options of [
      { position_ids: inputs.input_ids },
      { max_tokens: 5 },
      { suppress_tokens: 7 },
      { max_new_tokens: 1.5 },
      { sequence_bias: [[[4], 1]] },
      { typical_p: 0.5, do_sample: true },
      { num_return_sequences: 2, do_sample: true },
      { output_scores: true },
      { forced_bos_token_id: 40 },
      { tools: [{}] },
    ]) {
      const message = expect.stringContaining(Object.keys(options)[0]);
      await expect(generate('ab', options)).rejects.toMatchObject({ code: 'BAD_ARGUMENT', message });
    }
    await expect(generate.model({ ...inputs, labels: inputs.input_ids })).rejects.toThrow('`labels`');
    for (const name of ['model_file_name', 'variant', 'config', 'subfolder'])
      await expect(hooked.pipeline('text-generation', chatty, { [name]: 'other' })).rejects.toThrow(name);
    expect(engine.opened).toBe(0);
  });

  test('files with a byte-order mark load, and chat_template.jinja goes before the config', () => {
    const folder = copyOf(chatty);
    writeFileSync(join(folder, 'chat_template.jinja'), '{{ messages[0].content }}\r\nok\r\n');
    for (const file of ['tokenizer.json', 'tokenizer_config.json', 'config.json', 'chat_template.jinja'])
      writeFileSync(join(folder, file), `\uFEFF${readFileSync(join(folder, file), 'utf8')}`);
    const tokenizer = readTokenizer(host.stock, folder);
    expect(tokenizer.decode(encodePrompt(tokenizer, [{ role: 'user', content: 'hi' }]))).toBe('hi\nok');
  });
}
