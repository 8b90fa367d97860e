// Builds the host's tokenizer from a model's folder. Its own loader would look by the host's settings instead.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { TextCodec } from '../../models/compile/calibration-text.js';
import { readModelJson } from '../../models/files/weights.js';
import { CiphermaxError } from '../../support/errors.js';
import type { Message } from '../chat.js';
import type { Host, HostTokenizer } from '../host.js';

export type Json = Record<string, unknown>;

interface TokenizerJson {
  readonly model: { merges?: (string | string[])[] };
  readonly added_tokens?: readonly { readonly id: number; readonly special?: boolean }[];
}

/** A model's text side. A folder without a tokenizer.json has a codec that knows only the start token. */
export interface ModelText {
  readonly tokenizer?: HostTokenizer;
  readonly codec: TextCodec;
}

export function readOptionalJson(folder: string, file: string): Json {
  return existsSync(join(folder, file)) ? { ...(readModelJson(join(folder, file)) as Json) } : {};
}

/** A class that the host exports, if it has one of that name. */
export function hostClass<T>(host: Host, name: string): (new (...args: unknown[]) => T) | undefined {
  const member = (host as unknown as Json)[name];
  return typeof member === 'function' ? (member as new () => T) : undefined;
}

export function isOlderHost(host: Host): boolean {
  return 'runBeam' in host.PreTrainedModel.prototype;
}

export function openModelText(host: Host, folder: string): ModelText {
  const { bos_token_id: configured } = readOptionalJson(folder, 'config.json');
  const start = typeof configured === 'number' ? configured : undefined;
  const path = join(folder, 'tokenizer.json');
  if (!existsSync(path))
    return { codec: { encode: () => [], chat: () => undefined, startToken: start, specialTokens: [] } };

  const json = readModelJson(path) as TokenizerJson;
  const tokenizer = buildTokenizer(host, folder, json);
  const idsOf = (text: string, add_special_tokens: boolean): number[] =>
    Array.from(tokenizer(text, { add_special_tokens }).input_ids.data, Number);
  const encode = (text: string): number[] => (text ? idsOf(text, false) : []);
  const [added] = idsOf('a', true);
  const codec: TextCodec = {
    encode,
    chat(turns) {
      const text = renderChat(tokenizer, turns);
      return text === undefined ? undefined : encode(text);
    },
    startToken: added === encode('a')[0] ? start : added,
    specialTokens: (json.added_tokens ?? []).filter(({ special }) => special).map(({ id }) => id),
  };
  return { tokenizer, codec };
}

function buildTokenizer(host: Host, folder: string, json: TokenizerJson): HostTokenizer {
  const config = readOptionalJson(folder, 'tokenizer_config.json');
  const template = join(folder, 'chat_template.jinja');
  if (!config.chat_template && existsSync(template)) config.chat_template = readFileSync(template, 'utf8');
  const name = String(config.tokenizer_class).replace(/Fast$/, '');
  const named = name.endsWith('Tokenizer') && name !== 'AutoTokenizer' && hostClass<HostTokenizer>(host, name);
  try {
    // Merges are now saved as pairs, and the older host reads only the earlier form.
    if (isOlderHost(host)) json.model.merges &&= json.model.merges.map((merge) => [merge].flat().join(' '));
    return new (named || hostClass<HostTokenizer>(host, 'PreTrainedTokenizer')!)(json, config);
  } catch (cause) {
    const remedy = 'Download the model again, or try the other transformers.js package.';
    throw new CiphermaxError('BAD_FILE', `Cannot read the tokenizer in ${folder}. ${remedy}`, { cause });
  }
}

/** Undefined if there is no template, or it refuses these roles. */
export function renderChat(tokenizer: HostTokenizer, turns: readonly Message[]): string | undefined {
  if (!tokenizer.chat_template) return undefined;
  try {
    return String(tokenizer.apply_chat_template([...turns], { tokenize: false, add_generation_prompt: true }));
  } catch {
    return undefined;
  }
}

export function requireTokenizer({ tokenizer }: ModelText, name: string): HostTokenizer {
  if (tokenizer) return tokenizer;
  throw new CiphermaxError('BAD_FILE', `There is no tokenizer.json in ${name}. Save the tokenizer beside the model.`);
}
