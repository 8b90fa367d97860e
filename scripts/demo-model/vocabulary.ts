export const SPECIAL_TOKENS = ['<unk>', '<s>', '</s>'] as const;
export const START_TOKEN = 1;
export const END_TOKEN = 2;
/** Stands for the space before a word, as in SentencePiece. */
export const WORD_MARK = '▁';

/** A byte-pair vocabulary. A token's id is its index, and merges apply in their order. */
export interface Vocabulary {
  readonly tokens: readonly string[];
  readonly merges: readonly (readonly [string, string])[];
}

const byteToken = (byte: number): string => `<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`;

/** Merges stay inside these pieces: a run of letters or one other character, with the space before it. */
function splitWords(text: string): string[] {
  return ` ${text}`.replaceAll(' ', WORD_MARK).match(/▁?(?:\p{L}+|[^▁])|▁/gu) ?? [];
}

function merge(symbols: readonly string[], [left, right]: readonly [string, string]): string[] {
  const result: string[] = [];
  for (let i = 0; i < symbols.length; i++) {
    result.push(symbols[i] === left && symbols[i + 1] === right ? left + symbols[++i] : symbols[i]);
  }
  return result;
}

/** Learns up to `size` tokens: the special ones, every byte, the text's characters, then its commonest pairs. */
export function learnVocabulary(text: string, size: number): Vocabulary {
  const counts = new Map<string, number>();
  for (const word of splitWords(text)) counts.set(word, (counts.get(word) ?? 0) + 1);
  const words = [...counts].map(([word, count]) => ({ symbols: [...word], count }));
  const tokens = new Set([
    ...SPECIAL_TOKENS,
    ...Array.from({ length: 256 }, (_, byte) => byteToken(byte)),
    ...words.flatMap((word) => word.symbols).sort(),
  ]);
  if (tokens.size > size) throw new Error(`The text has too many different characters for ${size} tokens.`);

  const merges: [string, string][] = [];
  while (tokens.size < size) {
    const pairs = new Map<string, number>();
    for (const { symbols, count } of words) {
      for (let i = 1; i < symbols.length; i++) {
        const pair = `${symbols[i - 1]} ${symbols[i]}`;
        pairs.set(pair, (pairs.get(pair) ?? 0) + count);
      }
    }
    if (pairs.size === 0) break;
    const [left, right] = [...pairs].reduce((best, pair) => (pair[1] > best[1] ? pair : best))[0].split(' ');
    merges.push([left, right]);
    tokens.add(left + right);
    for (const word of words) word.symbols = merge(word.symbols, [left, right]);
  }
  return { tokens: [...tokens], merges };
}

/** A character without a token of its own is spelled in bytes. */
export function encode(vocabulary: Vocabulary, text: string): number[] {
  const ids = new Map(vocabulary.tokens.map((token, id) => [token, id]));
  const idsOf = (symbol: string): number[] | number =>
    ids.get(symbol) ?? [...Buffer.from(symbol)].map((byte) => SPECIAL_TOKENS.length + byte);
  const known = new Map<string, number[]>();
  return splitWords(text).flatMap((word) => {
    const encoded = known.get(word) ?? vocabulary.merges.reduce(merge, [...word]).flatMap(idsOf);
    known.set(word, encoded);
    return encoded;
  });
}
