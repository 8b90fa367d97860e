// The call of the text-generation pipeline. The hosts' own leaves out the start token, cuts a long prompt, tidies its
// spaces, and starts a new message after one of the assistant's. Python's does none of that.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { continuesFinalMessage, decodeReply, encodeChat, type Message, type PromptContent } from '../chat.js';
import { asksFor, type Settings } from '../generation/settings.js';
import { generateRows, type HostPipeline, type HostTokenizer, tokenize } from '../host.js';
import type { Json } from '../model-json.js';
import type { ChatOptions } from '../text/template.js';
import { checkTokens } from '../vocabulary.js';
import type { OpenedModel } from './open.js';
import type { Sequences } from './sequences.js';

interface Options extends ChatOptions, Json {
  readonly add_special_tokens?: boolean;
  readonly return_full_text?: boolean;
  /** Options of the tokenizer for a text, and variables of the template for a chat. */
  readonly tokenizer_encode_kwargs?: Json;
}

interface Generated {
  readonly generated_text: PromptContent;
}

/** Python's pipeline's, where neither the call nor the model names a length. */
const USUAL_NEW_TOKENS = 256;

const isChat = (value: unknown): value is Message[] =>
  Array.isArray(value) && value.length > 0 && value.every((message) => typeof message?.role === 'string');
const isPrompt = (value: unknown): value is PromptContent => typeof value === 'string' || isChat(value);

export async function generateText(
  pipeline: HostPipeline,
  { opened, chats }: Sequences,
  input: unknown,
  options: Options = {},
): Promise<Generated[] | Generated[][]> {
  const tokenizer = pipeline.tokenizer!;
  const prompts = isPrompt(input) ? [input] : input;
  if (!Array.isArray(prompts) || prompts.length === 0 || !prompts.every(isPrompt))
    throw badArgument('the prompt', 'a text, a chat of { role, content }, or a list of those', typeof input);
  const { add_special_tokens, return_full_text, tokenizer_encode_kwargs: encoding, ...others } = options;
  const { tools, documents, chat_template, continue_final_message, ...settings } = others;
  const ofChat = { tools, documents, chat_template, continue_final_message };
  const chatOptions = { ...ofChat, ...encoding };
  if (settings.return_dict_in_generate)
    throw badArgument('return_dict_in_generate', "left out of a pipeline's call, and given to model.generate", true);

  const encoded = prompts.map((prompt) => {
    if (typeof prompt !== 'string') return encodeChat(tokenizer, prompt, chatOptions);
    const [misplaced] = Object.entries(ofChat).find(([, value]) => asksFor(value)) ?? [];
    if (misplaced) throw new CiphermaxError('BAD_ARGUMENT', `\`${misplaced}\` needs a chat. Give a list of messages.`);
    return tokenize(tokenizer, prompt, { add_special_tokens: add_special_tokens ?? true, ...encoding });
  });
  for (const ids of encoded) checkTokens(ids, opened.folder.config.vocabulary);

  const config = { ...settings, ...usualLength(settings, opened.generation, encoded), ...padding(tokenizer, opened) };
  const turns = prompts.map((prompt, i) =>
    typeof prompt === 'string' || settings.use_cache === false ? undefined : chats.begin(prompt, encoded[i]),
  );
  const sequences = await generateRows(opened.host, pipeline.model, encoded, config).finally(() =>
    turns.forEach((turn) => turn?.end()),
  );
  const each = sequences.length / prompts.length;
  const results = prompts.map((prompt, i) =>
    sequences.slice(i * each, (i + 1) * each).map((tokens): Generated => {
      const reply = decodeReply(tokenizer, encoded[i], tokens);
      if (typeof prompt === 'string') return { generated_text: return_full_text === false ? reply : prompt + reply };
      const chat = withReply(prompt, reply, chatOptions);
      turns[i]?.keep(chat);
      return { generated_text: chat };
    }),
  );
  return isPrompt(input) ? results[0] : results;
}

function usualLength(options: Json, defaults: Settings, prompts: readonly number[][]): Settings {
  const sources = [options, options.generation_config as Settings | undefined, defaults];
  if (sources.some((source) => source?.max_new_tokens || source?.max_length)) return {};
  // As an upper limit, which does not refuse a prompt that leaves less room.
  return { max_length: prompts.reduce((most, { length }) => Math.max(most, length), 0) + USUAL_NEW_TOKENS };
}

/** What follows the end of a row must decode to nothing. */
function padding({ pad_token_id, all_special_ids = [] }: HostTokenizer, { folder }: OpenedModel): Settings {
  const silent = all_special_ids.filter((id) => id < folder.config.vocabulary);
  return silent.length > 0 ? { pad_token_id: silent.find((id) => id === pad_token_id) ?? silent[0] } : {};
}

function withReply(chat: readonly Message[], reply: string, options: ChatOptions): Message[] {
  if (!continuesFinalMessage(chat, options)) return [...chat, { role: 'assistant', content: reply }];
  const last = chat.at(-1)!;
  return chat.with(-1, { ...last, content: last.content + reply });
}
