import { CiphermaxError } from '../../support/errors.js';
import type { Message, PromptContent } from '../chat.js';
import { type Entry, fieldName, fieldOf, isAbsent, PAIR_FIELD, PROMPT_FORM } from './fields.js';

export type PromptId = string | number;

export interface UsablePrompt {
  readonly id: PromptId;
  readonly prompt: PromptContent;
  /** For the chat template. */
  readonly tools?: readonly object[];
  /** The second text, for a classifier of pairs. */
  readonly pair?: string;
  /** In place of the batch's. */
  readonly maxNewTokens?: number;
  readonly error?: undefined;
}

/** A prompt to run, or the error that stands in its place. */
export type Prompt = UsablePrompt | { readonly id: PromptId; readonly prompt?: undefined; readonly error: string };

export const isUsable = (prompt: Prompt): prompt is UsablePrompt => prompt.error === undefined;

const MAX_PROMPT_LENGTH = 2 ** 20;
const MAX_ID_LENGTH = 1000;
const MAX_NAMED_FIELDS = 8;

const isId = (id: unknown): id is PromptId =>
  typeof id === 'string' ? id !== '' && id.length <= MAX_ID_LENGTH : Number.isSafeInteger(id);

/** Gives each entry an id of its own. Only a fault that touches several entries refuses them all. */
export function identify(
  entries: readonly Entry[],
  name: string,
  warn: (message: string) => void,
  form = PROMPT_FORM,
): Prompt[] {
  const anyId = entries.some(({ id }) => !isAbsent(id));
  const places = new Map<string, string>();
  const prompts = entries.map((entry, index): Prompt => {
    // Beside given ids, a count could be taken for one of them.
    const fallback = anyId ? entry.place : index + 1;
    const id = isId(entry.id) ? entry.id : fallback;
    const earlier = places.get(String(id));
    if (earlier) {
      const cause = `${earlier} and ${entry.place} have the same id, ${JSON.stringify(id)}`;
      throw new CiphermaxError('BAD_FILE', `${name}: ${cause}. Give each prompt an id of its own.`);
    }
    places.set(String(id), entry.place);
    const problem = problemOf(entry, form.isForEncoder);
    if (problem) return { id, error: problem };
    const prompt = { id, prompt: contentOf(entry.prompt), tools: entry.tools, maxNewTokens: entry.maxNewTokens };
    return isAbsent(entry.pair) ? prompt : { ...prompt, pair: entry.pair as string };
  });
  if (prompts.some(isUsable)) {
    warnOfUnused(entries, name, warn);
    return prompts;
  }
  const detail = prompts.length > 0 ? `At ${entries[0].place}: ${prompts[0].error}` : 'Add some.';
  throw new CiphermaxError('BAD_FILE', `There is no usable prompt in ${name}. ${detail}`);
}

function warnOfUnused(entries: readonly Entry[], name: string, warn: (message: string) => void): void {
  const unused = [...new Set(entries.flatMap((entry) => entry.unused ?? []))];
  if (unused.length === 0) return;
  const named = unused.slice(0, MAX_NAMED_FIELDS).map((field) => JSON.stringify(field.slice(0, 40)));
  const more = unused.length > named.length ? ' and others' : '';
  warn(`The model does not see these fields of ${name}: ${named.join(', ')}${more}. Put what it needs in the prompt.`);
}

function problemOf({ id, prompt, pair, problem }: Entry, isForEncoder: boolean): string | undefined {
  if (problem) return problem;
  if (!isAbsent(id) && !isId(id))
    return 'The id is neither short text nor a whole number of up to 15 digits. Quote it.';
  if (isForEncoder) return problemOfText(prompt, 'text') ?? problemOfText(pair ?? '', PAIR_FIELD);
  if (isAbsent(prompt) || (typeof prompt === 'string' && !prompt.trim())) {
    return 'The prompt is missing or empty. Give its text as "prompt".';
  }
  if (Array.isArray(prompt)) return problemOfMessages(prompt);
  if (typeof prompt !== 'string') return 'The prompt is not text. Put it in quotation marks.';
  if (prompt.length > MAX_PROMPT_LENGTH) return `The prompt is over ${MAX_PROMPT_LENGTH} characters long. Shorten it.`;
  return undefined;
}

function problemOfText(text: unknown, field: string): string | undefined {
  if (typeof text !== 'string') return `"${field}" is missing, or is not text. Give it in quotation marks.`;
  return text.length > MAX_PROMPT_LENGTH
    ? `"${field}" is over ${MAX_PROMPT_LENGTH} characters long. Shorten it.`
    : undefined;
}

function problemOfMessages(messages: readonly unknown[]): string | undefined {
  const remedy = 'Write each as {"role": "user", "content": "..."}.';
  if (messages.length === 0) return `There are no messages. ${remedy}`;
  let length = 0;
  let isBlank = true;
  for (const [index, message] of messages.entries()) {
    const role = fieldOf(message, 'role');
    const text = callsTools(message) ? '' : textOf(fieldOf(message, 'content'));
    if (typeof role !== 'string' || !role.trim()) return `Message ${index + 1} has no role. ${remedy}`;
    // Many templates drop a message whose role they do not know.
    if (!/^[\w-]+$/.test(role.trim())) return `The role of message ${index + 1} is not one plain word. ${remedy}`;
    if (text === undefined) return `The content of message ${index + 1} is not text. ${remedy}`;
    length += role.length + text.length;
    isBlank &&= !text.trim();
  }
  if (isBlank) return `Every message is empty. ${remedy}`;
  return length > MAX_PROMPT_LENGTH
    ? `The messages are over ${MAX_PROMPT_LENGTH} characters long. Shorten them.`
    : undefined;
}

/** A turn that only calls tools has no content. */
function callsTools(message: unknown): boolean {
  return isAbsent(fieldOf(message, 'content')) && Array.isArray(fieldOf(message, 'tool_calls'));
}

/** Content is text or, as chat APIs also write it, a list of parts that are all text. */
function textOf(content: unknown): string | undefined {
  if (!Array.isArray(content)) return typeof content === 'string' ? content : undefined;
  const texts = content.map((part) => fieldOf(part, 'text'));
  return texts.every((text) => typeof text === 'string') ? texts.join('') : undefined;
}

/** Of a prompt that has no problem. */
function contentOf(prompt: unknown): PromptContent {
  if (!Array.isArray(prompt)) return prompt as string;
  return prompt.map((message: object): Message => {
    const others = Object.entries(message).filter(([name]) => !['role', 'content'].includes(fieldName(name)));
    const role = fieldName(fieldOf(message, 'role') as string);
    return { role, content: textOf(fieldOf(message, 'content')) ?? '', ...Object.fromEntries(others) };
  });
}
