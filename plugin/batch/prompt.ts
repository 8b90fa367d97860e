import { CiphermaxError } from '../../support/errors.js';
import type { Message, PromptContent } from '../chat.js';

export type PromptId = string | number;

/** One entry of a prompt file, as it was found. */
export interface Entry {
  /** As in "line 3". */
  readonly place: string;
  readonly id?: unknown;
  /** Text, or a list of messages. */
  readonly prompt?: unknown;
  /** Why the entry cannot be read. */
  readonly problem?: string;
}

/** A prompt to run, or the error that stands in its place. */
export type Prompt =
  | { readonly id: PromptId; readonly prompt: PromptContent; readonly error?: undefined }
  | { readonly id: PromptId; readonly prompt?: undefined; readonly error: string };

const MAX_PROMPT_LENGTH = 2 ** 20;
const MAX_ID_LENGTH = 1000;

const isAbsent = (id: unknown): boolean => id === undefined || id === null || id === '';
const isId = (id: unknown): id is PromptId =>
  typeof id === 'string' ? id !== '' && id.length <= MAX_ID_LENGTH : Number.isSafeInteger(id);

/** Gives each entry an id of its own. Only a fault that touches several entries refuses them all. */
export function identify(entries: readonly Entry[], name: string): Prompt[] {
  const anyId = entries.some(({ id }) => !isAbsent(id));
  const places = new Map<string, string>();
  const prompts = entries.map((entry, index): Prompt => {
    // Beside given ids, a count could be taken for one of them.
    const id = isId(entry.id) ? entry.id : anyId ? entry.place : index + 1;
    const earlier = places.get(String(id));
    if (earlier) {
      const cause = `${earlier} and ${entry.place} have the same id, ${JSON.stringify(id)}`;
      throw new CiphermaxError('BAD_FILE', `${name}: ${cause}. Give each prompt an id of its own.`);
    }
    places.set(String(id), entry.place);
    const problem = problemOf(entry);
    return problem ? { id, error: problem } : { id, prompt: contentOf(entry.prompt) };
  });
  if (prompts.some(({ error }) => !error)) return prompts;
  const detail = prompts.length > 0 ? `At ${entries[0].place}: ${prompts[0].error}` : 'Add some.';
  throw new CiphermaxError('BAD_FILE', `There is no usable prompt in ${name}. ${detail}`);
}

function problemOf({ id, prompt, problem }: Entry): string | undefined {
  if (problem) return problem;
  if (!isAbsent(id) && !isId(id))
    return 'The id is neither short text nor a whole number of up to 15 digits. Quote it.';
  if (isAbsent(prompt) || (typeof prompt === 'string' && !prompt.trim())) {
    return 'The prompt is missing or empty. Give its text as "prompt".';
  }
  if (Array.isArray(prompt)) return problemOfMessages(prompt);
  if (typeof prompt !== 'string') return 'The prompt is not text. Put it in quotation marks.';
  if (prompt.length > MAX_PROMPT_LENGTH) return `The prompt is over ${MAX_PROMPT_LENGTH} characters long. Shorten it.`;
  return undefined;
}

function problemOfMessages(messages: readonly unknown[]): string | undefined {
  const remedy = 'Write each as {"role": "user", "content": "..."}.';
  if (messages.length === 0) return `There are no messages. ${remedy}`;
  let length = 0;
  let isBlank = true;
  for (const [index, message] of messages.entries()) {
    const role = fieldOf(message, 'role');
    const text = textOf(fieldOf(message, 'content'));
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
    return { role, content: textOf(fieldOf(message, 'content'))!, ...Object.fromEntries(others) };
  });
}

function fieldOf(value: unknown, name: string): unknown {
  if (typeof value !== 'object' || value === null) return undefined;
  return (value as Record<string, unknown>)[name] ?? Object.entries(value).find(([k]) => fieldName(k) === name)?.[1];
}

/** The name of a column or a field, whatever its case and the space around it. */
export const fieldName = (text: string): string => text.trim().toLowerCase();

/** An entry from a JSON value, or from an item that the library was given. */
export function entryOf(value: unknown, place: string): Entry {
  if (typeof value === 'string') return { place, prompt: value };
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    return { place, problem: 'This is neither text nor an object. Write it as {"id": "a", "prompt": "..."}.' };
  }
  const [id, prompt, messages] = ['id', 'prompt', 'messages'].map((name) => fieldOf(value, name));
  // Data sets that have both keep the answer in `messages`.
  if (!isAbsent(prompt) || isAbsent(messages)) return { place, id, prompt };
  if (Array.isArray(messages)) return { place, id, prompt: messages };
  return { place, id, problem: 'The messages are not a list. Write them as [{"role": "user", "content": "..."}].' };
}
