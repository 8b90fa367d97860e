// Renders a chat as Python's apply_chat_template does, on every host. None of them continues a final message, and the
// older one cannot read recent templates, and falls back on one of its own that the model was not trained on.
import { Template } from '@huggingface/jinja';
import { CiphermaxError } from '../../support/errors.js';
import type { HostTokenizer } from '../host.js';

/** One turn of a conversation. Any other field goes to the chat template as it is. */
export interface Message {
  readonly role: string;
  readonly content: string;
}

/** Any other field is a variable of the template. */
export interface ChatOptions {
  readonly tools?: readonly unknown[] | null;
  readonly documents?: readonly unknown[] | null;
  /** A template, or the name of one of the model's. */
  readonly chat_template?: string | null;
  readonly continue_final_message?: boolean;
  readonly add_generation_prompt?: boolean;
  readonly tokenize?: boolean;
}

/** Marks the end of a final message. Its space shows whether the template trims. */
const END_MARK = 'EndOfTheFinalMessage';

export function requireChatTemplate(tokenizer: HostTokenizer): void {
  if (tokenizer.chat_template) return;
  const remedy = 'Choose an instruction-tuned model, or give plain text: no messages, and no --chat.';
  throw new CiphermaxError('BAD_ARGUMENT', `The model has no chat template, so it cannot take a chat. ${remedy}`);
}

/** Replaces the tokenizer's `apply_chat_template`. */
export function renderChats(tokenizer: HostTokenizer, specialTokens: object): void {
  const stock = tokenizer.apply_chat_template;
  let compiled: { source: string; template: Template } | undefined;

  function render(messages: readonly object[], options: ChatOptions): string {
    const source = chooseTemplate(tokenizer, options);
    const { tools = null, documents = null, add_generation_prompt = false } = options;
    try {
      if (compiled?.source !== source) compiled = { source, template: new Template(source) };
      const variables = { ...specialTokens, ...options, messages, tools, documents, add_generation_prompt };
      return compiled.template.render(variables);
    } catch (cause) {
      const reason = String(cause instanceof Error ? cause.message : cause).replace(/\.$/, '');
      const remedy = 'Check the roles and their order, and the template if it was edited.';
      throw new CiphermaxError('BAD_ARGUMENT', `The model's chat template failed: ${reason}. ${remedy}`, { cause });
    }
  }

  tokenizer.apply_chat_template = (messages, options: ChatOptions = {}) => {
    const turns = options.continue_final_message ? markEnd(messages as Message[], options) : messages;
    const whole = render(turns, options);
    for (const name of ['tools', 'documents'] as const) {
      if (!options[name]?.length || !rendersAlike(whole, () => render(turns, { ...options, [name]: null }))) continue;
      const remedy = 'Leave them out, or choose a model that was trained with them.';
      throw new CiphermaxError('BAD_ARGUMENT', `The model's chat template makes no use of \`${name}\`. ${remedy}`);
    }
    const text = options.continue_final_message ? cutAtMark(whole) : whole;
    if (options.tokenize === false) return text;
    // Each host returns tokens in a form of its own.
    return stock.call(tokenizer, messages, { ...options, chat_template: '{{ text }}', text });
  };
}

function rendersAlike(text: string, render: () => string): boolean {
  try {
    return render() === text;
  } catch {
    return false;
  }
}

function chooseTemplate(tokenizer: HostTokenizer, { chat_template: asked, tools }: ChatOptions): string {
  if (!asked) requireChatTemplate(tokenizer);
  const own = tokenizer.chat_template as string | Record<string, string> | null;
  if (typeof own === 'string' || !own) return asked || own!;
  const chosen = asked ? (own[asked] ?? asked) : (tools && own.tool_use) || own.default;
  if (chosen) return chosen;
  const cause = `The model has the chat templates ${Object.keys(own).join(', ')}, and no default`;
  throw new CiphermaxError(
    'BAD_ARGUMENT',
    `${cause}. Name one as \`chat_template\`, or save it as chat_template.jinja.`,
  );
}

function markEnd(messages: readonly Message[], { add_generation_prompt }: ChatOptions): Message[] {
  const last = messages.at(-1);
  if (typeof last?.content === 'string' && !add_generation_prompt)
    return messages.with(-1, { ...last, content: `${last.content}${END_MARK} ` });
  const message = 'To continue a final message, give its content as text, and leave out add_generation_prompt.';
  throw new CiphermaxError('BAD_ARGUMENT', message);
}

function cutAtMark(text: string): string {
  const end = text.lastIndexOf(END_MARK);
  if (end >= 0) return text[end + END_MARK.length] === ' ' ? text.slice(0, end) : text.slice(0, end).trimEnd();
  const cause = "The model's chat template drops the final message, so it cannot be continued";
  throw new CiphermaxError('BAD_ARGUMENT', `${cause}. End the chat with the user's message.`);
}
