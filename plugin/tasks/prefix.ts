// Which first tokens of a prompt the worker may see. The candidates are fixed before any prompt is known, and each is
// taken whole or not at all: the length of a partial match would tell the worker about the private text.
import { type ModelText, renderChat } from './tokenizer.js';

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
/** Stand-ins for a message, with unlike starts. What two renderings share is the template's own. */
const STAND_INS = ['Qx', 'Zy'];

/** Returns the function that finds the longest public prefix of a prompt. At least one token stays private. */
export function publicPrefixes(text: ModelText, prefix = ''): (prompt: readonly number[]) => PublicPrefix {
  const { tokenizer, codec } = text;
  const decode = (tokens: readonly number[]): string =>
    tokenizer && tokens.length > 0 ? tokenizer.decode([...tokens], { clean_up_tokenization_spaces: false }) : '';
  const start = codec.startToken === undefined ? [] : [codec.startToken];

  // A last token that may merge with private text stays private, or a match would show how that text begins.
  const candidate = (before: readonly number[], opening: string, declared: boolean): Candidate => {
    const tokens = codec.encode(opening);
    const stable = FOLLOWERS.map((follower) => codec.encode(opening + follower)).reduce(sharedStart, tokens);
    return { tokens: [...before, ...stable], text: decode([...before, ...tokens]), declared };
  };
  const openings = chatOpenings(text);
  const declared = prefix ? ['', ...openings].map((opening) => opening + prefix) : [];
  const candidates = [[], start]
    .flatMap((before) => [
      { tokens: before, text: '', declared: false },
      ...openings.map((opening) => candidate(before, opening, false)),
      ...declared.map((opening) => candidate(before, opening, true)),
    ])
    .sort((a, b) => b.tokens.length - a.tokens.length || Number(b.declared) - Number(a.declared));

  return (prompt) => {
    const fits = ({ tokens, text }: Candidate): boolean =>
      tokens.length < prompt.length &&
      tokens.every((token, i) => prompt[i] === token) &&
      (!text || decode(prompt).startsWith(text));
    return candidates.find(fits)!;
  };
}

/** What the template writes before the first message, if that is the user's and if it is a system message. */
function chatOpenings({ tokenizer }: ModelText): string[] {
  if (!tokenizer) return [];
  return [['user'], ['system', 'user']].flatMap((roles) => {
    const [one, other] = STAND_INS.map((content) =>
      renderChat(
        tokenizer,
        roles.map((role) => ({ role, content })),
      ),
    );
    return one && other && one !== other ? sharedStart([...one], [...other]).join('') || [] : [];
  });
}

function sharedStart<T>(a: T[], b: T[]): T[] {
  const end = a.findIndex((item, i) => item !== b[i]);
  return end < 0 ? a : a.slice(0, end);
}
