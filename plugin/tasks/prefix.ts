// Which first tokens of a prompt the worker may see. The candidates are made without the private text, and each is
// taken whole or not at all: the length of a partial match would tell the worker about the private text.
import { openingOf, sharedStart } from './openings.js';
import type { ModelText } from './tokenizer.js';

interface Candidate {
  readonly tokens: readonly number[];
  /** What the decoded prompt must start with. It can go on a little beyond the tokens. */
  readonly text: string;
  /** Whether it holds the caller's `prefix`. */
  readonly declared: boolean;
}

export interface PublicPrefix {
  readonly tokens: readonly number[];
  readonly declared: boolean;
}

/** Texts that a tokenizer may join with what comes before them. */
const FOLLOWERS = [...'aeiostnrdlySTI019 \n\t.,:;!?-\'"()/_', 'ing', 'ed', 'er', ' a', ' the', '  ', '\n\n', 'é', '中'];

/** Returns the function that finds the longest public prefix of a prompt. At least one token stays private. */
export function publicPrefixes(text: ModelText, prefix = ''): (prompt: readonly number[]) => PublicPrefix {
  const { tokenizer, codec, start } = text;
  const decode = (tokens: readonly number[]): string =>
    tokenizer && tokens.length > 0 ? tokenizer.decode([...tokens], { clean_up_tokenization_spaces: false }) : '';

  // A last token that may merge with private text stays private, or a match would show how that text begins.
  const candidate = (before: readonly number[], opening: string, declared: boolean): Candidate => {
    if (!opening) return { tokens: before, text: '', declared };
    const tokens = codec.encode(opening);
    const stable = FOLLOWERS.map((follower) => codec.encode(opening + follower)).reduce(sharedStart, tokens);
    return { tokens: [...before, ...stable], text: decode([...before, ...tokens]), declared };
  };
  const candidatesFor = (opening: string): Candidate[] =>
    [[], start]
      .flatMap((before) => [
        candidate(before, '', false),
        candidate(before, opening, false),
        ...(prefix ? [candidate(before, prefix, true), candidate(before, opening + prefix, true)] : []),
      ])
      .sort((a, b) => b.tokens.length - a.tokens.length || Number(b.declared) - Number(a.declared));
  const byOpening = new Map<string, Candidate[]>();

  return (prompt) => {
    // A caller may have let the tokenizer add its start to a chat that has one already.
    const opening = openingOf(prompt) ?? openingOf(prompt.slice(start.length)) ?? '';
    const candidates = byOpening.get(opening) ?? candidatesFor(opening);
    byOpening.set(opening, candidates);
    const fits = ({ tokens, text }: Candidate): boolean =>
      tokens.length < Math.max(1, prompt.length) &&
      tokens.every((token, i) => prompt[i] === token) &&
      (!text || decode(prompt).startsWith(text));
    return candidates.find(fits)!;
  };
}
