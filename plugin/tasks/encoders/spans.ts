// Where each token stands in its text. No host says, so the tokens are laid along the text, character by character.
import type { HostTokenizer } from '../../host.js';

export interface Piece {
  /** As the vocabulary spells it, or the text itself for the unknown token. */
  readonly word: string;
  /** For `text.slice`. */
  readonly start: number;
  readonly end: number;
  /** Whether it goes on with the word of the piece before it. */
  readonly continues: boolean;
}

/** What every host's tokenizer has inside. */
interface Parts {
  readonly model: { readonly vocab: readonly string[]; readonly config: { readonly type: string } };
  readonly decoder?: (tokens: string[]) => string;
}

/** A character after decomposition, or one of its bytes, with the place of the whole character. */
interface Unit {
  readonly value: string;
  readonly start: number;
  readonly end: number;
}

/** Tokenizers drop these, or fold them into the next token. */
const UNSEEN = /[\s\p{Cc}\p{Cf}\p{Co}\p{Cs}\uFFFD]/u;
const MARK = /\p{M}/u;
/** The bytes of a space, a tab and the line ends, as a vocabulary of bytes spells them. */
const SPACE_BYTES = /[ĠĉĊč]/g;
/** What BERT takes for one word: a run without spaces, or one sign of punctuation or of Chinese. */
const ALONE = '\\p{P}!-/:-@\\[-`{-~\\p{Unified_Ideograph}\\uF900-\\uFAFF';
const BERT_WORD = new RegExp(`[^\\s${ALONE}]+|[^]`, 'uy');

const partsOf = (tokenizer: HostTokenizer): Parts =>
  (tokenizer as { _tokenizer?: Parts })._tokenizer ?? (tokenizer as unknown as Parts);

/** Whether the tokens themselves show where a word goes on. */
export const marksWords = (tokenizer: HostTokenizer): boolean => partsOf(tokenizer).model.config.type === 'WordPiece';

export function joinWords(tokenizer: HostTokenizer, words: string[]): string {
  return partsOf(tokenizer).decoder?.(words) ?? words.join(' ');
}

/** `ids` are the first tokens of `text`, without the special ones around them. */
export function piecesOf(tokenizer: HostTokenizer, text: string, ids: readonly number[]): Piece[] {
  const { vocab, config } = partsOf(tokenizer).model;
  const ofBytes = config.type === 'BPE';
  const ofWords = marksWords(tokenizer);
  const units = unitsOf(text, ofBytes);
  const spell = (id: number): string[] => {
    const bare = ofBytes ? vocab[id].replace(SPACE_BYTES, '') : vocab[id].replace(ofWords ? /^##(?=.)/su : /▁/g, '');
    return ofBytes ? [...bare] : decompose(bare);
  };
  let at = 0;

  /** A mark that the token lacks was stripped from the text. */
  function take(value: string): Unit | undefined {
    const isMark = (): boolean => at < units.length && !ofBytes && MARK.test(units[at].value);
    if (!ofBytes && MARK.test(value)) return isMark() ? units[at++] : undefined;
    while (isMark()) at++;
    return units[at++];
  }

  /** In BERT it is a whole word. Elsewhere it runs up to a space, or to where the next token fits. */
  function takeUnknown(next: readonly string[]): Unit[] {
    const first = take('');
    if (!first) return [];
    BERT_WORD.lastIndex = first.start;
    const wordEnd = first.start + BERT_WORD.exec(text)![0].length;
    const goesOn = (): boolean =>
      ofWords ? units[at].start < wordEnd : units[at].start <= units[at - 1].end && units[at].value !== next[0];
    while (at < units.length && goesOn()) at++;
    return [first, units[at - 1]];
  }

  let reached = 0;
  return ids.map((id, i) => {
    const isUnknown = id === tokenizer.unk_token_id && !ofBytes && !text.startsWith(vocab[id], units[at]?.start);
    const taken = isUnknown
      ? takeUnknown(i + 1 < ids.length ? spell(ids[i + 1]) : [])
      : spell(id).flatMap((value) => take(value) ?? []);
    const start = taken[0]?.start ?? units[at]?.start ?? reached;
    reached = taken.at(-1)?.end ?? start;
    if (isUnknown) return { word: text.slice(start, reached), start, end: reached, continues: false };
    const continues = ofWords ? /^##./su.test(vocab[id]) : start > 0 && !text.slice(start - 1, start + 1).includes(' ');
    return { word: vocab[id], start, end: reached, continues };
  });
}

const decompose = (text: string): string[] =>
  [...text.normalize('NFKD').toLowerCase()].filter((value) => !UNSEEN.test(value));

function unitsOf(text: string, ofBytes: boolean): Unit[] {
  const bytesOf = (character: string): string[] =>
    /[ \t\n\r]/.test(character) ? [] : Array<string>(Buffer.byteLength(character)).fill('');
  return [...text.matchAll(/[^]/gu)].flatMap(({ 0: character, index: start }) =>
    (ofBytes ? bytesOf : decompose)(character).map((value) => ({ value, start, end: start + character.length })),
  );
}
