// Between a prompt and its tokens, for plain text and for conversations, as in Python's text-generation pipeline.
import { type HostTokenizer, tokenize } from './host.js';
import type { ChatOptions, Message } from './text/template.js';

export { type Message, requireChatTemplate } from './text/template.js';

/** Text to continue, or a conversation to answer. */
export type PromptContent = string | readonly Message[];

/** With `chat`, a text is what the user says in a conversation of one turn. */
export function asChat(prompt: PromptContent, chat = false): PromptContent {
  return chat && typeof prompt === 'string' ? [{ role: 'user', content: prompt }] : prompt;
}

export function encodePrompt(tokenizer: HostTokenizer, prompt: PromptContent, tools?: readonly unknown[]): number[] {
  return typeof prompt === 'string' ? tokenize(tokenizer, prompt) : encodeChat(tokenizer, prompt, { tools });
}

/** A chat that ends with the assistant's message asks for the rest of that message. */
export function continuesFinalMessage(messages: readonly Message[], options: ChatOptions): boolean {
  return options.continue_final_message ?? messages.at(-1)?.role === 'assistant';
}

export function encodeChat(tokenizer: HostTokenizer, messages: readonly Message[], options: ChatOptions): number[] {
  const continues = continuesFinalMessage(messages, options);
  const ending = { add_generation_prompt: !continues, continue_final_message: continues };
  const text = tokenizer.apply_chat_template([...messages], { ...options, ...ending, tokenize: false });
  // The template writes the start token itself.
  return tokenize(tokenizer, String(text), { add_special_tokens: false });
}

/** The model's answer alone. `tokens` is what generation returned, which in a decoder starts with the prompt's `ids`. */
export function decodeReply(
  tokenizer: HostTokenizer,
  ids: readonly number[],
  tokens: readonly number[],
  options: { clean_up_tokenization_spaces?: boolean } = {},
): string {
  const decode = (part: readonly number[]): string =>
    part.length > 0 ? tokenizer.decode([...part], { ...options, skip_special_tokens: true }) : '';
  const whole = decode(tokens);
  if (!ids.every((id, i) => tokens[i] === id)) return whole;
  // A token decodes differently at the start of a text, so the prompt is decoded with the answer and then cut off.
  const start = decode(ids);
  return whole.startsWith(start) ? whole.slice(start.length) : decode(tokens.slice(ids.length));
}

/** A decoder's whole text. Tokenizers tidy spaces and fold characters, and the prompt should come back as it was. */
export function decodeContinuation(tokenizer: HostTokenizer, prompt: string, ids: number[], tokens: number[]): string {
  return prompt + decodeReply(tokenizer, ids, tokens);
}

/** What a command shows for a decoder: the reply to a chat, or a text with its continuation. */
export function decodeResult(tokenizer: HostTokenizer, prompt: PromptContent, ids: number[], tokens: number[]): string {
  if (typeof prompt === 'string') return decodeContinuation(tokenizer, prompt, ids, tokens);
  return decodeReply(tokenizer, ids, tokens);
}
