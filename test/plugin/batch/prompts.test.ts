import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readPrompts } from '../../../plugin/batch/read.js';

async function read(name: string, content: string | Buffer, format?: any, warn: (message: string) => void = () => {}) {
  const path = join(process.env.CIPHERMAX_CACHE!, name);
  writeFileSync(path, content);
  return (await readPrompts(path, { format, warn })).map(({ id, prompt, error }) => [id, prompt ?? { error }]);
}

const error = (pattern: RegExp) => ({ error: expect.stringMatching(pattern) });

test.each<[string, string | Buffer]>([
  ['a.jsonl', '{"id":"007","prompt":"Hé, you"}\r\n\r\n\uFEFF{"ID":"b","Prompt":"1e3","more":1}'],
  ['a.json', '[\n {"id":"007","prompt":"Hé, you"},\n {"id":"b","prompt":"1e3"}\n]'],
  ['json.txt', '{"id":"007","prompt":"Hé, you"},\n{"id":"b","prompt":"1e3"}\n'],
  ['a.csv', '\uFEFFid,prompt\r\n007,"Hé, you"\r\n,\r\nb,1e3\r\n'],
  ['semicolons.csv', 'sep=;\n"Prompt"; Note; ID;\nHé, you;;007;\n 1e3 ;x;b;\n'],
  ['excel.txt', Buffer.from('\uFEFFid\tnote\tprompt\r\n007\t\t"Hé, you"\r\nb\t\t1e3\r\n', 'utf16le')],
  ['comment.jsonl', '// mine\n{"id":"007","prompt":"Hé, you"}\n# more\n{"id":"b","prompt":"1e3"}'],
  ['pasted.csv', '```csv\nid,prompt\n007,"Hé, you"\nb,1e3\n```\n'],
  ['pandas.csv', ',id,prompt\n0,007,"Hé, you"\n1,b,1e3\n'],
])('%s gives its ids and prompts as text', async (name, content) => {
  expect(await read(name, content)).toEqual([
    ['007', 'Hé, you'],
    ['b', '1e3'],
  ]);
});

test.each([
  ['a.txt', 'Be quick, prompt, and "kind"\n\n  # not a comment \n', undefined],
  ['one-column.csv', 'prompt\nBe quick, prompt, and "kind"\n"# not a comment"\n', undefined],
  ['forced.csv', 'Be quick, prompt, and "kind"\n# not a comment', 'text'],
])('%s has no ids, so its prompts are numbered', async (name, content, format) => {
  expect(await read(name, content, format)).toEqual([
    [1, 'Be quick, prompt, and "kind"'],
    [2, '# not a comment'],
  ]);
});

test('any quoted prompt comes through exactly', async () => {
  const unit = fc.constantFrom(...'ab ,;\t"\n\\#=é', '😀');
  const prompts = fc.array(
    fc.string({ unit }).filter((text) => text.trim() !== ''),
    { minLength: 1 },
  );
  await fc.assert(
    fc.asyncProperty(prompts, fc.constantFrom(',', ';', '\t'), async (texts, separator) => {
      const expected = texts.map((text, i) => [`p${i}`, text]);
      const rows = expected.map(([id, text]) => `${id}${separator}"${text.replaceAll('"', '""')}"`);
      expect(await read('any.csv', [`id${separator}prompt`, ...rows].join('\n'))).toEqual(expected);
      const lines = expected.map(([id, prompt]) => JSON.stringify({ id, prompt }));
      expect(await read('any.jsonl', lines.join('\n'))).toEqual(expected);
    }),
  );
});

test('a title above the header is left out with a warning', async () => {
  const warnings: string[] = [];
  const prompts = await read('a.csv', 'My prompts,\n\nid,prompt\na,Hi\n', undefined, (text) => warnings.push(text));
  expect([prompts, warnings]).toEqual([[['a', 'Hi']], [expect.stringMatching(/above line 3/)]]);
});

test('a bad entry becomes an error, and the others stay', async () => {
  const lines = ['{"id":1,"prompt":"Hi"}', '{"id":2,"prompt":', '{"id":3}', '{"id":4,"prompt":5}', '7'];
  expect(await read('a.jsonl', [...lines, '{"id":12345678901234567890,"prompt":"Hi"}'].join('\n'))).toEqual([
    [1, 'Hi'],
    ['line 2', error(/JSON on line 2/)],
    [3, error(/missing or empty/)],
    [4, error(/not text/)],
    ['line 5', error(/neither text nor an object/)],
    ['line 6', error(/Quote it/)],
  ]);
  expect(await read('a.csv', 'id,prompt\na,"two\nlines"\nb,Hi, you\n,Hi\nd,\n')).toEqual([
    ['a', 'two\nlines'],
    ['b', error(/more cells than the header/)],
    ['line 5', 'Hi'],
    ['d', error(/missing or empty/)],
  ]);
});

test.each<[string, string | Buffer, RegExp]>([
  ['empty.txt', '\n \n', /no usable prompt/],
  ['other-field.jsonl', '{"text":"secret"}', /no usable prompt.*as "prompt"/],
  ['twice.jsonl', '{"id":1,"prompt":"secret"}\n{"id":"1","prompt":"b"}', /line 1 and line 2 have the same id/],
  ['cut.json', '[\n"secret",\n"b"', /not valid JSON/],
  ['headless.csv', 'a,secret\n', /no column named "prompt"/],
  ['two.csv', 'prompt,Prompt\nsecret,b\n', /two columns are named "prompt"/],
  ['open.csv', 'id,prompt\na,b\nc,"secret\nd,e\n', /line 3: the quotation marks do not pair up/],
  ['latin1.txt', Buffer.from('secret café', 'latin1'), /Save it as UTF-8/],
])('%s is refused with its cause, and no prompt is shown', async (name, content, cause) => {
  const refusal = await read(name, content).catch((error) => error);
  expect(refusal).toMatchObject({ code: 'BAD_FILE', message: expect.stringMatching(cause) });
  expect(refusal.message).not.toContain('secret');
});

test('`messages` are a conversation, and a broken one is an error', async () => {
  const hi = { role: 'user', content: 'Hi' };
  const parts = ['H', 'i'].map((text) => ({ type: 'text', text }));
  const entries = [
    { messages: [hi] },
    { Messages: [{ Role: 'User', Content: parts, name: 'a' }] },
    { prompt: 'Mine', messages: [hi] },
    { messages: [] },
    { messages: 'Hi' },
    { messages: [hi, null] },
    { messages: [{ role: 'user', content: [{ type: 'image' }] }] },
    { messages: [{ ...hi, role: 'user.' }] },
    { messages: [{ ...hi, content: ' ' }] },
  ];
  const prompts = await read('a.jsonl', entries.map((entry) => JSON.stringify(entry)).join('\n'));
  const errors = [
    /no messages/,
    /not a list/,
    /Message 2 has no role/,
    /message 1 is not text/,
    /one plain word/,
    /is empty/,
  ].map(error);
  expect(prompts.map(([, prompt]) => prompt)).toEqual([[hi], [{ ...hi, name: 'a' }], 'Mine', ...errors]);
});

test('a field that asks for another answer is refused by name, and any other is named in a warning', async () => {
  const asking = { max_tokens: 5, Temperature: 0.7, stop: ['.'], system: 'Be brief.', tools: '[{}]', documents: [{}] };
  const harmless = { temperature: 0, n: 1, stop: [], tools: null, label: 'x', messages: ['answer'] };
  const entries = [harmless, ...Object.entries(asking).map(([name, value]) => ({ [name]: value }))];
  const warnings: string[] = [];
  const file = entries.map((fields) => JSON.stringify({ prompt: 'Hi', ...fields })).join('\n');
  const prompts = await read('a.jsonl', file, undefined, (text) => warnings.push(text));
  const refusals = Object.keys(asking).map((name) => error(RegExp(`cannot follow this "${name}"`)));
  expect(prompts.map(([, prompt]) => prompt)).toEqual(['Hi', ...refusals]);

  const table = ',prompt,System Prompt,note\n0,Hi,,x\n1,Hi,Be brief.,\n';
  expect(await read('a.csv', table, undefined, (text) => warnings.push(text))).toEqual([
    [1, 'Hi'],
    [2, error(/"system prompt"/)],
  ]);
  expect(warnings).toEqual([expect.stringContaining(': "label", "messages".'), expect.stringContaining(': "note".')]);
});

test('a turn that only calls a tool needs no content', async () => {
  const messages = [
    { role: 'user', content: 'Hi' },
    { role: 'assistant', content: null, tool_calls: [{ name: 'f' }] },
  ];
  expect(await read('a.jsonl', JSON.stringify({ messages }))).toEqual([
    [1, [messages[0], { ...messages[1], content: '' }]],
  ]);
});
