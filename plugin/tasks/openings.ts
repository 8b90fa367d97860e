// What a chat template writes before the first message is public, but only in a prompt that the template really made.
// The same tokens in any other prompt are private text, and a template can be edited to open with any guess at that.
// Tokens pass through the host's tensors, which keep no trace of their origin. So each chat is remembered by its digest.
import { createHash, randomInt } from 'node:crypto';
import { type HostTokenizer, tokenize } from '../host.js';
import type { ChatOptions, Message } from '../text/template.js';

/** A chat that is forgotten is encrypted in full. */
const MOST_CHATS = 2 ** 16;
const openings = new Map<string, string>();

const digestOf = (ids: readonly number[]): string => createHash('sha256').update(ids.join()).digest('base64');

/** The template's own opening, if these tokens are a chat that a watched tokenizer has rendered. */
export function openingOf(ids: readonly number[]): string | undefined {
  return openings.get(digestOf(ids));
}

/** Only the folder's template counts. One that the program sets or passes may hold private words. */
export function watchChats(tokenizer: HostTokenizer): void {
  const { apply_chat_template: apply, chat_template: published } = tokenizer;

  function note({ role, content }: Message, text: string): void {
    const opening = openingFor(role, (turns) => String(apply(turns, { add_generation_prompt: true, tokenize: false })));
    // With all of the first message after it, the opening cannot be that message's own words.
    if (!text.startsWith(opening) || !text.slice(opening.length).trimStart().startsWith(content.trim())) return;
    if (openings.size === MOST_CHATS) openings.delete(openings.keys().next().value!);
    openings.set(digestOf(tokenize(tokenizer, text, { add_special_tokens: false })), opening);
  }

  tokenizer.apply_chat_template = (messages, options: ChatOptions = {}) => {
    const text = String(apply(messages, { ...options, tokenize: false }));
    try {
      if (!options.chat_template && tokenizer.chat_template === published) note(messages[0] as Message, text);
    } catch {
      // A template that refuses the stand-ins has no public opening.
    }
    return options.tokenize === false ? text : apply(messages, options);
  };
}

/** What two chats share whose messages have unlike starts and lengths. */
function openingFor(role: string, render: (turns: Message[]) => string): string {
  if (role !== 'user' && role !== 'system') return '';
  const roles = role === 'system' ? ['system', 'user'] : ['user'];
  const [one, other] = [standIn('Q', 2), standIn('Z', 40)].map((content) =>
    render(roles.map((role) => ({ role, content }))),
  );
  return one === other ? '' : sharedStart([...one], [...other]).join('');
}

/** Random, so that a template cannot know it. */
function standIn(first: string, length: number): string {
  return first + String.fromCharCode(...Array.from({ length }, () => 97 + randomInt(26)));
}

export function sharedStart<T>(a: T[], b: T[]): T[] {
  const end = a.findIndex((item, i) => item !== b[i]);
  return end < 0 ? a : a.slice(0, end);
}
