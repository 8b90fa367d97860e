// /v1/completions and /v1/chat/completions, whole or as chunks.
import { randomBytes } from 'node:crypto';
import { encodeChat, type Message } from '../chat.js';
import { type HostTokenizer, tokenize } from '../host.js';
import type { Sequences } from '../tasks/sequences.js';
import { requireTokenizer } from '../tasks/tokenizer.js';
import { checkTokens } from '../vocabulary.js';
import { type Choice, chooser, type ProxyPrompt } from './choices.js';
import { Refusal } from './errors.js';
import { badValue, type ChatRequest, type CompletionRequest, type Sampling } from './requests.js';

export interface Exchange {
  /** Aborted when the client has gone. */
  readonly signal: AbortSignal;
  /** It drops the chunk unless the request asks for a stream. */
  send(chunk: object): void;
}

/** What sets the two endpoints' answers apart. */
interface Form {
  readonly idPrefix: string;
  readonly object: string;
  readonly chunkObject: string;
  whole(text: string): object;
  piece(text: string, isFirst: boolean): object;
}

const TEXT: Form = {
  idPrefix: 'cmpl',
  object: 'text_completion',
  chunkObject: 'text_completion',
  whole: (text) => ({ text }),
  piece: (text) => ({ text }),
};
const CHAT: Form = {
  idPrefix: 'chatcmpl',
  object: 'chat.completion',
  chunkObject: 'chat.completion.chunk',
  whole: (content) => ({ message: { role: 'assistant', content, refusal: null } }),
  piece: (content, isFirst) => ({ delta: { ...(isFirst && { role: 'assistant' }), content } }),
};

/** OpenAI's, for /v1/completions. A chat may fill the context. */
const USUAL_TOKENS = 16;

interface Task extends ProxyPrompt {
  /** What the answer starts with. */
  readonly echo?: string;
  readonly onChoice?: (text: string) => void;
}

const tokenizerOf = ({ opened }: Sequences): HostTokenizer => requireTokenizer(opened, opened.name);

export function completeText(sequences: Sequences, request: CompletionRequest, exchange: Exchange): Promise<object> {
  const tokenizer = tokenizerOf(sequences);
  const { prompt, max_tokens, echo } = request;
  const isOne = typeof prompt === 'string' || typeof prompt[0] === 'number';
  const tasks = ((isOne ? [prompt] : prompt) as (string | number[])[]).map((content): Task => {
    const isText = typeof content === 'string';
    const fitted = fit(sequences, 'prompt', isText ? tokenize(tokenizer, content) : content, max_tokens, USUAL_TOKENS);
    if (!echo) return fitted;
    return { ...fitted, echo: isText ? content : tokenizer.decode(content, { skip_special_tokens: true }) };
  });
  return complete(sequences, TEXT, tasks, request, exchange);
}

/** A chat goes on from an earlier cache only if its `authorization` and its labels of a user are the same. */
export async function completeChat(
  sequences: Sequences,
  request: ChatRequest,
  exchange: Exchange,
  authorization?: string,
): Promise<object> {
  const messages = request.messages.map(({ role, content, name }): Message => ({
    role: role === 'developer' ? 'system' : role,
    content: typeof content === 'string' ? content : content.map(({ text }) => text).join('\n'),
    ...(name && { name }),
  }));
  const ids = encodeChat(tokenizerOf(sequences), messages, { continue_final_message: false });
  const task = fit(sequences, 'messages', ids, request.max_completion_tokens ?? request.max_tokens, Infinity);
  const user = JSON.stringify([authorization, request.user, request.safety_identifier, request.prompt_cache_key]);
  const { advance, keep, end } = sequences.chats.begin(messages, ids, user);
  const onChoice = (content: string): void => keep([...messages, { role: 'assistant', content }]);
  return complete({ ...sequences, advance }, CHAT, [{ ...task, onChoice }], request, exchange).finally(end);
}

/** Tokens that are asked for must fit. The `usual` number stops at the context. */
function fit(
  sequences: Sequences,
  param: string,
  ids: number[],
  asked: number | null | undefined,
  usual: number,
): ProxyPrompt {
  const { context, folder } = sequences.opened;
  checkTokens(ids, folder.config.vocabulary);
  if (ids.length === 0) throw badValue(param, 'this model needs at least one token');
  try {
    sequences.check(ids.length, asked ?? 1);
  } catch (error) {
    throw new Refusal(400, 'context_length_exceeded', (error as Error).message, param);
  }
  return { ids, maxTokens: asked ?? Math.min(usual, context - ids.length) };
}

async function complete(
  sequences: Sequences,
  form: Form,
  tasks: readonly Task[],
  request: Sampling,
  { signal, send }: Exchange,
): Promise<object> {
  const { vocabulary } = sequences.opened.folder.config;
  if (Object.keys(request.logit_bias ?? {}).some((token) => Number(token) >= vocabulary))
    throw badValue('logit_bias', `this model's tokens are below ${vocabulary}`);
  const id = `${form.idPrefix}-${randomBytes(12).toString('hex')}`;
  const head = { id, object: form.chunkObject, created: Math.floor(Date.now() / 1000), model: request.model };
  const tellsUsage = request.stream_options?.include_usage;
  const choices: object[] = [];
  const usage = { prompt_tokens: 0, completion_tokens: 0, total_tokens: 0 };

  for (const { echo = '', onChoice, ...prompt } of tasks) {
    const choose = chooser(sequences, tokenizerOf(sequences), prompt, request, signal);
    usage.prompt_tokens += prompt.ids.length;
    for (let made = 0; made < (request.n ?? 1); made++) {
      const fields = { index: choices.length, logprobs: null };
      let isFirst = true;
      const sendPiece = (text: string, finish_reason: Choice['finish_reason'] | null = null): void => {
        const choice = { ...fields, ...form.piece(isFirst ? echo + text : text, isFirst), finish_reason };
        send({ ...head, choices: [choice], ...(tellsUsage && { usage: null }) });
        isFirst = false;
      };
      const { text, tokens, finish_reason } = await choose(sendPiece);
      onChoice?.(text);
      sendPiece('', finish_reason);
      choices.push({ ...fields, ...form.whole(echo + text), finish_reason });
      usage.completion_tokens += tokens;
    }
  }
  usage.total_tokens = usage.prompt_tokens + usage.completion_tokens;
  if (tellsUsage) send({ ...head, choices: [], usage });
  return { ...head, object: form.object, choices, usage };
}
