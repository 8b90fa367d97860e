// A whole model's text side: its tokenizer, and what calibration and the public prefix need to know of it.
import type { TextCodec } from '../../models/compile/calibration-text.js';
import type { EncoderCodec } from '../../models/compile/encoder-text.js';
import { FAMILIES } from '../../models/families/index.js';
import { hasTokenizer } from '../../models/files/text-files.js';
import { encodePrompt } from '../chat.js';
import { type Host, type HostTokenizer, tokenize } from '../host.js';
import { readOptionalJson } from '../model-json.js';
import { framingOf } from '../text/framing.js';
import { noTokenizer, readTokenizer } from '../text/tokenizer.js';
import { watchChats } from './openings.js';

/** A folder without a tokenizer has a codec that knows only the start token. */
export interface ModelText {
  readonly tokenizer?: HostTokenizer;
  readonly codec: TextCodec & EncoderCodec;
  /** What the tokenizer itself puts before every text. */
  readonly start: readonly number[];
}

export function openTokenizer(host: Host, folder: string): HostTokenizer {
  const family = String(readOptionalJson(folder, 'config.json').model_type);
  const tokenizer = readTokenizer(host, folder, FAMILIES[family]?.causal === false);
  watchChats(tokenizer);
  return tokenizer;
}

export function openModelText(host: Host, folder: string): ModelText {
  // Callers may write this token themselves, so calibration covers it. It may be stale, so it is never public.
  const { bos_token_id } = readOptionalJson(folder, 'config.json');
  const configured = typeof bos_token_id === 'number' && bos_token_id >= 0 ? bos_token_id : undefined;
  if (!hasTokenizer(folder)) {
    const frame: EncoderCodec['frame'] = (first, second = []) => ({ ids: [...first, ...second] });
    const codec = { encode: () => [], chat: () => undefined, frame, startToken: configured, specialTokens: [] };
    return { start: [], codec };
  }

  const tokenizer = openTokenizer(host, folder);
  const encode = (text: string): number[] => (text ? tokenize(tokenizer, text, { add_special_tokens: false }) : []);
  const added = tokenize(tokenizer, '');
  const sample = tokenize(tokenizer, 'a');
  const start = added.filter((token, i) => sample[i] === token && token !== encode('a')[0]);
  const codec: ModelText['codec'] = {
    encode,
    frame: (first, second) => framingOf(tokenizer).frame(second ? [first, second] : [first]),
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
