// How a model that generates reads a prompt, and what its line says.
import { CiphermaxError } from '../../support/errors.js';
import { asChat, decodeResult, encodePrompt } from '../chat.js';
import type { HostTokenizer } from '../host.js';
import type { Member } from './model.js';
import type { UsablePrompt } from './prompt.js';

/** The host's settings for the generation of a batch. */
export function greedy(maxNewTokens: number): object {
  return { max_new_tokens: maxNewTokens, do_sample: false, num_beams: 1 };
}

export function memberOf(
  tokenizer: HostTokenizer,
  { id, prompt: content, tools, maxNewTokens }: UsablePrompt,
  chat: boolean,
): Member {
  const prompt = asChat(content, chat);
  if (!tools || typeof prompt !== 'string')
    return { id, prompt, ids: encodePrompt(tokenizer, prompt, tools), maxNewTokens };
  const remedy = 'Give the prompt as "messages", or add --chat.';
  throw new CiphermaxError('BAD_ARGUMENT', `"tools" go into a chat template, and this is plain text. ${remedy}`);
}

/** `tokens` are the member's own and their continuation. */
export function continued(tokenizer: HostTokenizer, { prompt, ids }: Member, tokens: number[]): { text: string } {
  return { text: decodeResult(tokenizer, prompt, ids, tokens) };
}
