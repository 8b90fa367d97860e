// Between a prompt and its tokens, for plain text and for conversations.
import { CiphermaxError } from '../support/errors.js';
import { type HostTokenizer, tokenize } from './host.js';

/** One turn of a conversation. Any other field goes to the chat template as it is. */
export interface Message {
  readonly role: string;
  readonly content: string;
}

/** Text to continue, or a conversation to answer. */
export type PromptContent = string | readonly Message[];

/** With `chat`, a text is what the user says in a conversation of one turn. */
export function asChat(prompt: PromptContent, chat = false): PromptContent {
  return chat && typeof prompt === 'string' ? [{ role: 'user', content: prompt }] : prompt;
}

/** The older host would fall back on a template of its own, which the model was not trained on. */
export function requireChatTemplate(tokenizer: HostTokenizer): void {
  if (tokenizer.chat_template) return;
  const remedy = 'Choose an instruction-tuned model with --model, or give plain prompts without --chat.';
  throw new CiphermaxError('BAD_ARGUMENT', `The model has no chat template, so it cannot take a chat. ${remedy}`);
}

export function encodePrompt(tokenizer: HostTokenizer, prompt: PromptContent): number[] {
  if (typeof prompt === 'string') return tokenize(tokenizer, prompt);
  requireChatTemplate(tokenizer);
  // The template writes the start token itself.
  return Array.from(tokenizer(render(tokenizer, prompt), { add_special_tokens: false }).input_ids.data, Number);
}

function render(tokenizer: HostTokenizer, messages: readonly Message[]): string {
  try {
    return String(tokenizer.apply_chat_template([...messages], { tokenize: false, add_generation_prompt: true }));
  } catch (cause) {
    const reason = String(cause instanceof Error ? cause.message : cause).replace(/\.$/, '');
    const remedy = 'Check the roles and their order. With --host xenova, a recent template may need the other host.';
    throw new CiphermaxError('BAD_ARGUMENT', `The model's chat template failed: ${reason}. ${remedy}`, { cause });
  }
}

/** The model's answer alone. `tokens` is what generation returned, which in a decoder starts with the prompt's `ids`. */
export function decodeReply(tokenizer: HostTokenizer, ids: readonly number[], tokens: readonly number[]): string {
  const [start, whole] = [ids, tokens].map((part) => tokenizer.decode([...part], { skip_special_tokens: true }));
  // As the hosts' pipeline does it, since a token decodes differently at the start of a text.
  return ids.every((id, i) => tokens[i] === id) ? whole.slice(start.length) : whole;
}

/** A decoder's whole text. Tokenizers tidy spaces and fold characters, and the prompt should come back as it was. */
export function decodeContinuation(tokenizer: HostTokenizer, prompt: string, ids: number[], tokens: number[]): string {
  const [start, text] = [ids, tokens].map((sequence) => tokenizer.decode(sequence, { skip_special_tokens: true }));
  return text.startsWith(start) ? prompt + text.slice(start.length) : text;
}
