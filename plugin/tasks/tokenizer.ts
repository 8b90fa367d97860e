// A whole model's text side: its tokenizer, and what calibration and the public prefix need to know of it.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { TextCodec } from '../../models/compile/calibration-text.js';
import { encodePrompt } from '../chat.js';
import { type Host, type HostTokenizer, tokenize } from '../host.js';
import { readOptionalJson } from '../model-json.js';
import { noTokenizer, readTokenizer } from '../text/tokenizer.js';
import { watchChats } from './openings.js';

/** A folder without a tokenizer.json has a codec that knows only the start token. */
export interface ModelText {
  readonly tokenizer?: HostTokenizer;
  readonly codec: TextCodec;
  /** What the tokenizer itself puts before every text. */
  readonly start: readonly number[];
}

export function openTokenizer(host: Host, folder: string): HostTokenizer {
  const tokenizer = readTokenizer(host, folder);
  watchChats(tokenizer);
  return tokenizer;
}

export function openModelText(host: Host, folder: string): ModelText {
  // Callers may write this token themselves, so calibration covers it. It may be stale, so it is never public.
  const { bos_token_id } = readOptionalJson(folder, 'config.json');
  const configured = typeof bos_token_id === 'number' && bos_token_id >= 0 ? bos_token_id : undefined;
  if (!existsSync(join(folder, 'tokenizer.json')))
    return { start: [], codec: { encode: () => [], chat: () => undefined, startToken: configured, specialTokens: [] } };

  const tokenizer = openTokenizer(host, folder);
  const encode = (text: string): number[] => (text ? tokenize(tokenizer, text, { add_special_tokens: false }) : []);
  const added = tokenize(tokenizer, '');
  const sample = tokenize(tokenizer, 'a');
  const start = added.filter((token, i) => sample[i] === token && token !== encode('a')[0]);
  const codec: TextCodec = {
    encode,
    chat(turns) {
      try {
        return encodePrompt(tokenizer, turns);
      } catch {
        return undefined;
      }
    },
    startToken: start[0] ?? configured,
    specialTokens: tokenizer.all_special_ids ?? [],
  };
  return { tokenizer, codec, start };
}

export function requireTokenizer({ tokenizer }: ModelText, name: string): HostTokenizer {
  if (tokenizer) return tokenizer;
  throw noTokenizer(name);
}
