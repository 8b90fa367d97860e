import { describe, expect, test } from 'vitest';
import { Chats } from '../../../plugin/tasks/chats.js';
import { chatCases, user } from './chat-cases.js';
import { HOSTS } from './support.js';

describe.each(HOSTS)('$name', chatCases);

/** A chat of one question, whose token is its number, and a reply of the tokens 100 and 101. */
function setUp(bytesEach: number) {
  const computed: number[][] = [];
  const run = async (tokens) => (computed.push(tokens), { conversation: {}, logits: new Float32Array() }) as any;
  const chats = new Chats(run, (tokens) => (tokens > 1 ? bytesEach : 0));
  const chatOf = (number: number) => [user(String(number)), { role: 'assistant', content: 'so' }];
  async function start(number: number) {
    const { advance, keep, end } = chats.begin(chatOf(number).slice(0, 1), [number]);
    await advance([100], (await advance([number])).conversation);
    keep(chatOf(number));
    end();
  }
  async function goOn(number: number, tokens = [100, 101, 7]) {
    await chats.begin([...chatOf(number), user('more')], [number, ...tokens]).advance([number, ...tokens]);
    return computed.at(-1);
  }
  return { start, goOn };
}

test.each([
  [1, 8],
  [4e8, 3],
  [2e9, 1],
])('of chats whose caches take %d bytes, the latest %d are kept', async (bytes, kept) => {
  const { start, goOn } = setUp(bytes);
  for (let number = 0; number < 10; number++) await start(number);
  expect(await goOn(10 - kept)).toEqual([101, 7]);
  expect(await goOn(9 - kept)).toEqual([9 - kept, 100, 101, 7]);
});

test('a reply whose text gives other tokens is computed again, and its question is not', async () => {
  const { start, goOn } = setUp(1);
  await start(0);
  expect(await goOn(0, [102, 7])).toEqual([102, 7]);
});
