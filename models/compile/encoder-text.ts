// The texts that an encoder's ranges are measured on. The built-in ones are public and the same for everyone.
import type { ModelConfig } from '../files/config.js';
import type { EncoderText } from '../run/encoder/encoder.js';
import { scattered, TEXTS, tokenBudget } from './calibration-text.js';

/** What calibration needs of an encoder's tokenizer. */
export interface EncoderCodec {
  /** Adds no special tokens. */
  encode(text: string): number[];
  /** One text or a pair, with the special tokens and the token types. */
  frame(first: number[], second?: number[]): EncoderText;
}

// An encoder's outliers sit at its separators, and grow with how sure a classifier is. So there are many short texts.
const SHORT = [
  ...['', 'a', '.', 'Hello', 'no', '7', '?!', '猫', 'Paris', 'wonderful', 'terrible .', 'THANK YOU'],
  'A warm, funny and beautifully made film, and the best that I have seen this year.',
  'dull , clumsy and far too long : a waste of everything .',
  "It isn't bad, though it is not quite good either.",
  'Maria Lindqvist of Siemens flew from Nairobi to New York for the World Cup.',
  'how do i reset my password',
  'The patient reports chest pain and takes 20 mg a day.',
  'Trains leave every hour.',
];
const PAIRS = [
  ['How high is Mount Everest?', 'Mount Everest, in Nepal, is 8,849 metres high.'],
  ['best way to cook rice', 'The committee will not meet again before the autumn.'],
  ['A man is sleeping.', 'A man is sleeping.'],
  ['', ''],
];

/** Attention's cost grows with the square of the length, so no built-in text is longer. */
const LONGEST = 256;
/** The parts of the tokens that go to each kind of text. The short ones and the pairs come on top. */
const SHARES = { texts: 0.4, mixed: 0.15, repeated: 0.06, random: 0.03 };

/** Cuts to the context before the special tokens are added, so that the last separator stays. */
function framer({ vocabulary }: ModelConfig, codec: EncoderCodec, context: number): EncoderCodec['frame'] {
  const known = (ids: number[], most: number): number[] =>
    ids.filter((id) => id < vocabulary).slice(0, Math.max(0, most));
  return (first, second) => {
    const room = context - codec.frame([], second && []).ids.length;
    return second ? codec.frame(known(first, room >> 1), known(second, room >> 1)) : codec.frame(known(first, room));
  };
}

function distinct(texts: readonly EncoderText[], context: number): EncoderText[] {
  const fitting = texts.filter(({ ids }) => ids.length > 0 && ids.length <= context);
  return [...new Map(fitting.map(({ ids, types }) => [JSON.stringify([ids, types]), { ids, types }])).values()];
}

export function builtInTexts(config: ModelConfig, codec: EncoderCodec, context = config.context): EncoderText[] {
  const frame = framer(config, codec, context);
  const count = (kind: keyof typeof SHARES): number => Math.ceil(tokenBudget(config) * SHARES[kind]);
  const texts = TEXTS.map((text) => codec.encode(text));
  const length = Math.ceil(count('texts') / texts.length);
  const share = Math.ceil(Math.min(LONGEST, count('mixed')) / texts.length);
  const phrase = codec.encode('very good ,');
  const all = [
    ...SHORT.map((text) => frame(codec.encode(text))),
    ...PAIRS.map(([first, second]) => frame(codec.encode(first), codec.encode(second))),
    ...texts.map((ids) => frame(ids.slice(0, length))),
    frame(texts.flatMap((ids) => ids.slice(-share))),
    frame(Array.from({ length: phrase.length && count('repeated') }, (_, i) => phrase[i % phrase.length])),
    frame(scattered(count('random'), config.vocabulary, 0.1)),
  ];
  return distinct(all, context);
}

/** A user's sample: each paragraph in pieces that fit the context, and with the next one as a pair. */
export function sampleTexts(
  config: ModelConfig,
  codec: EncoderCodec,
  text: string,
  context = config.context,
): EncoderText[] {
  const frame = framer(config, codec, context);
  const room = Math.max(1, context - codec.frame([]).ids.length);
  const paragraphs = text
    .split(/\n\s*\n/)
    .filter((paragraph) => paragraph.trim())
    .map((paragraph) => codec.encode(paragraph));
  const pieces = paragraphs.flatMap((ids) =>
    Array.from({ length: Math.ceil(ids.length / room) }, (_, i) => frame(ids.slice(i * room))),
  );
  const pairs = paragraphs.flatMap((ids, i) => (i % 2 === 1 ? [frame(paragraphs[i - 1], ids)] : []));
  return distinct([frame([]), ...pieces, ...pairs], context);
}
