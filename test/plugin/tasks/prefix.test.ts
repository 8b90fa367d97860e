import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DEMO_MODEL_FOLDER } from '../../../models/demo.js';
import { encodePrompt, type PromptContent } from '../../../plugin/chat.js';
import { publicPrefixes } from '../../../plugin/tasks/prefix.js';
import { openModelText } from '../../../plugin/tasks/tokenizer.js';
import { writeRandomModel } from '../../models/decoder/random-model.js';
import { CHAT_TEMPLATE, editJson, HOSTS, loadGenerator } from './support.js';

const folder = writeRandomModel({ chatTemplate: CHAT_TEMPLATE });

/** Gives the text of a prompt that the worker sees. */
function watcher(model: string, prefix?: string) {
  const text = openModelText(HOSTS[0].stock, model);
  const find = publicPrefixes(text, prefix);
  return (prompt: PromptContent) => {
    const { tokens } = find(encodePrompt(text.tokenizer!, prompt));
    return tokens.length > 0 ? text.tokenizer!.decode([...tokens]) : '';
  };
}

test('a prefix counts only whole, and only with something after it', () => {
  const seen = watcher(folder, 'dear sir');
  expect(seen('dear sir or madam')).toBe('<s>dear sir');
  for (const prompt of ['dear sister', 'dear', 'dear sir', 'my dear sir']) expect(seen(prompt)).toBe('<s>');
  expect(seen('')).toBe('');
});

test("a caller's system message is public only as far as the prefix declares it", () => {
  const chat = (content: string) => [
    { role: 'system', content },
    { role: 'user', content: 'hi' },
  ];
  expect(watcher(folder)(chat('be brief'))).toBe('<s>system:');
  expect(watcher(folder, 'be brief')(chat('be brief and rude'))).toBe('<s>system:be brief');
  expect(watcher(folder, 'sum up')([{ role: 'user', content: 'sum up this' }])).toBe('<s>system:be kind\nuser:sum up');
});

test('what follows the prefix does not change what the worker sees, though tokens merge across its end', () => {
  for (const prefix of ['Once upon a time th', 'The king said: ']) {
    const seen = watcher(DEMO_MODEL_FOLDER, prefix);
    const expected = seen(`${prefix}~~`);
    expect(expected.length).toBeGreaterThan(10);
    expect(`<s> ${prefix}`.startsWith(expected)).toBe(true);
    fc.assert(fc.property(fc.stringMatching(/^[a-z ,.]{1,8}$/), (rest) => seen(`${prefix}${rest}~`) === expected));
  }
  expect(watcher(DEMO_MODEL_FOLDER, 'Once upon a time th')('Once upon a time a king')).toBe('<s>');
});

test('a prefix changes no result, and a prompt without it draws a warning', async () => {
  const warnings: string[] = [];
  const onProgress = (progress) => progress.status === 'warning' && warnings.push(progress.message);
  const { generate, engine } = await loadGenerator(HOSTS[0], folder, { prefix: 'dear ', onProgress });
  const without = (await loadGenerator(HOSTS[0], folder)).generate;
  expect(await generate('dear sir', { max_new_tokens: 3 })).toEqual(await without('dear sir', { max_new_tokens: 3 }));
  expect([engine.prefixes[0].length, engine.advances[0].length, warnings.length]).toEqual([6, 3, 0]);
  await generate('deaf', { max_new_tokens: 1 });
  expect([engine.prefixes[1], warnings]).toEqual([[1], [expect.stringContaining('does not start with `prefix`')]]);
});

const seenBy = ({ generate, engine }) =>
  engine.prefixes.map((prefix) => (prefix.length ? generate.tokenizer.decode(prefix) : ''));
const ONE = { max_new_tokens: 1 };
const user = (content: string) => [{ role: 'user', content }];

test("config.json's bos_token_id makes no word public", async () => {
  const stale = writeRandomModel({ config: { bos_token_id: 4 } });
  editJson(stale, 'tokenizer.json', { post_processor: null });
  const loaded = await loadGenerator(HOSTS[0], stale);
  expect(Array.from(loaded.generate.tokenizer('a').input_ids.data)).toEqual([4n]);
  await loaded.generate('a secret', ONE);
  expect(seenBy(loaded)).toEqual(['']);
});

test.each([
  ['a plain prompt', '{{ bos_token }}my pin is {{ messages[0].content }}', 'my pin is 12'],
  [
    'a chat',
    "{% if not messages[0].content.startswith('my') %}my pin is {% endif %}{{ messages[0].content }}",
    user('my pin is 12'),
  ],
  [
    'a longer chat',
    '{% if messages | length == 1 %}my pin is {% endif %}{{ messages[0].content }}',
    [...user('my pin is 13'), ...user('ok')],
  ],
])("an edited template's guess at %s stays private", async (_, chatTemplate, prompt) => {
  const loaded = await loadGenerator(HOSTS[0], writeRandomModel({ chatTemplate }));
  await loaded.generate(prompt, ONE);
  expect(seenBy(loaded)).toEqual([typeof prompt === 'string' ? '<s>' : '']);
});

test("a template of the program's own has no public opening", async () => {
  const loaded = await loadGenerator(HOSTS[0], folder);
  const chat_template = '{{ bos_token }}the code is zz {{ messages[0].content }}';
  await loaded.generate(user('hi'), { ...ONE, chat_template });
  loaded.generate.tokenizer.chat_template = chat_template;
  await loaded.generate(user('ho'), ONE);
  expect(seenBy(loaded)).toEqual(['<s>', '<s>']);
});

test("a system message that equals the template's own is not shown to be so", () => {
  expect(watcher(folder)([{ role: 'system', content: 'be kind' }, ...user('there')])).toBe('<s>system:');
});

test("a chat that the program renders with the module's AutoTokenizer keeps its public opening", async () => {
  const loaded = await loadGenerator(HOSTS[0], folder);
  const tokenizer = await loaded.hooked.AutoTokenizer.from_pretrained(folder);
  const inputs = tokenizer.apply_chat_template(user('by hand'), { add_generation_prompt: true });
  await loaded.generate.model.generate({ ...inputs, ...ONE });
  expect(seenBy(loaded)).toEqual(['<s>system:be kind\nuser:']);
});
