import { expect, test } from 'vitest';
import { CiphermaxError } from '../../../support/errors.js';
import { writeRandomModel } from '../../models/decoder/random-model.js';
import { CHAT_TEMPLATE, loadGenerator } from './engine.js';

export const talker = writeRandomModel({
  chatTemplate: CHAT_TEMPLATE.replace('bot:', 'assistant:'),
  config: { num_hidden_layers: 1, max_position_embeddings: 128, tie_word_embeddings: false },
});

export const user = (content: string) => ({ role: 'user', content });
/** Without special tokens, a reply's text gives its tokens again. */
const THREE = { max_new_tokens: 3, suppress_tokens: [0, 1, 2] };

export function chatCases(host: { stock: any }) {
  async function load() {
    const { generate, engine } = await loadGenerator(host, talker);
    /** Gives the chat with its reply, and the text that its prompt had computed. */
    async function say(chat, options = {}) {
      engine.advances.length = 0;
      const [{ generated_text }] = await generate(chat, { ...THREE, ...options });
      return { chat: generated_text, computed: generate.tokenizer.decode(engine.advances[0]) };
    }
    return { generate, engine, say };
  }

  test("a chat's next turn computes only its new tokens, and answers as the whole chat would", async () => {
    const { say } = await load();
    let { chat } = await say([user('hi')]);
    for (const question of ['why', 'how']) {
      const asked = [...structuredClone(chat), user(question)];
      const next = await say(asked);
      expect(next.computed).toBe(`${chat.at(-1).content.at(-1)}\nuser:${question}\nassistant:`);
      const afresh = await say(asked, { use_cache: false });
      expect([afresh.chat, afresh.computed.startsWith('hi\n')]).toEqual([next.chat, true]);
      ({ chat } = next);
    }
    expect((await say([...chat.slice(0, -2), user('who')])).computed).toMatch(/^.\nuser:who/s);
  });

  test('chats of one call each go on from their own cache', async () => {
    const { generate, engine } = await load();
    const chats = (await generate([[user('hi')], [user('hello')]], THREE)).map(([one]) => one.generated_text);
    engine.advances.length = 0;
    const asked = chats.map((chat) => [...chat, user('a')]);
    const answers = await generate(asked, THREE);
    expect(engine.advances.slice(0, 2).map(({ length }) => length)).toEqual([19, 19]);
    expect(answers).toEqual(await generate(asked, { ...THREE, use_cache: false }));
  });

  test('a cache serves no text that only starts alike', async () => {
    const { say, generate, engine } = await load();
    const { chat } = await say([user('hi')]);
    const guess = { role: 'assistant', content: `${chat[1].content.slice(0, 2)}.` };
    expect((await say([chat[0], guess, user('why')])).computed).toMatch(/^hi\n/);
    await generate('my pin is 1', { max_new_tokens: 1 });
    await generate('my pin is 12', { max_new_tokens: 1 });
    expect(engine.advances.at(-1)).toHaveLength(12);
  });

  test('a failed turn leaves the cache, unless the result was damaged', async () => {
    const { say, engine } = await load();
    const asked = [...(await say([user('hi')])).chat, user('why')];
    const computed: number[] = [];
    for (const code of ['OUT_OF_RANGE', 'BAD_RESULT', 'BAD_RESULT'] as const) {
      engine.before = (tokens) => (computed.push(tokens.length), Promise.reject(new CiphermaxError(code, 'No.')));
      await expect(say(asked)).rejects.toMatchObject({ code });
    }
    expect(computed).toEqual([21, 21, 36]);
  });
}
