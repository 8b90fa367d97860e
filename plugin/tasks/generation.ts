// What a whole model adds to a call of `generate`: how many tokens fit, and Python's mask where the caller gives none.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { GenerateCall } from '../generation/complete.js';
import type { Settings } from '../generation/settings.js';
import { idsTensor, hostRowsOf } from '../host.js';
import type { Sequences } from './sequences.js';

/** Python's, where nothing names a length. */
const USUAL_NEW_TOKENS = 20;

export function fitCall(call: GenerateCall, sequences: Pick<Sequences, 'opened' | 'check'>): GenerateCall {
  const { host, context, folder } = sequences.opened;
  const { ids, asked, settings } = call;
  if (ids?.dims?.length !== 2) throw badArgument('input_ids', 'a tensor of [sequences, tokens]', typeof ids);
  if (call.mask && call.mask.dims?.length !== 2) throw badArgument('attention_mask', 'a tensor', typeof call.mask);
  for (const name of ['forced_bos_token_id', 'forced_eos_token_id'] as const)
    if ([settings[name] ?? []].flat().some((token) => token >= folder.config.vocabulary))
      throw badArgument(name, `below the vocabulary's ${folder.config.vocabulary} tokens`, settings[name]);

  const visible = call.mask ? hostRowsOf(call.mask) : hostRowsOf(ids).map((row) => inferMask(row, settings));
  const prompt = Math.max(0, ...visible.map((row) => row.filter(Boolean).length));
  // Tokens that the caller asks for must fit. A mere upper limit stops at the context.
  sequences.check(prompt, asked.max_new_tokens ?? 1);
  const width = ids.dims[1];
  const max_new_tokens = asked.max_new_tokens ?? Math.min(upperLimit(call, width), context - prompt);
  // With a cache, the host's own mask also covers the cached tokens.
  const mask = call.mask ?? (call.hasCache ? undefined : idsTensor(host, ...visible));
  return { ...call, mask, settings: { ...settings, max_new_tokens, max_length: width + max_new_tokens } };
}

function upperLimit({ asked, settings }: GenerateCall, width: number): number {
  const { max_new_tokens: usual, max_length } = settings;
  if (usual && !asked.max_length) return usual;
  if (!max_length) return USUAL_NEW_TOKENS;
  if (max_length > width) return Math.min(max_length - width, usual ?? Infinity);
  const cause = `The prompt has ${width} tokens, and max_length, which counts them too, is ${max_length}`;
  throw new CiphermaxError('TOO_LARGE', `${cause}. Give max_new_tokens.`);
}

/** The padding token is padding, unless it also ends a text. */
function inferMask(ids: readonly number[], { pad_token_id, eos_token_id }: Settings): number[] {
  const pads = ![eos_token_id].flat().includes(pad_token_id);
  return ids.map((id) => Number(!pads || id !== pad_token_id));
}
