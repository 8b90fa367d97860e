// The token sequences that a model's ranges are measured on. The built-in ones are public and the same for everyone,
// so the ranges say nothing of a prompt.
import type { ModelConfig } from '../files/config.js';
import { countWeights } from '../files/outline.js';

export interface Turn {
  readonly role: string;
  readonly content: string;
}

/** What calibration needs of a tokenizer. */
export interface TextCodec {
  /** Adds no special tokens. */
  encode(text: string): number[];
  /** With the opening of the next answer. Undefined if the model has no chat template, or it refuses these turns. */
  chat(turns: readonly Turn[]): number[] | undefined;
  readonly startToken?: number;
  readonly specialTokens: readonly number[];
}

// The pieces are unlike each other on purpose: odd input is what drives values to their extremes.
const STORY =
  'Once upon a time there was a little boy named Sam. He had a red kite, and he loved to run with it. One day the ' +
  'wind took it over the hill. "Come back!" he cried. His mother smiled and said, "Let us look for it together."';
export const TEXTS = [
  STORY,
  'The harbour authority said on Monday that freight had risen by 3.8% since June. Dr. Okafor, who led the inquiry, ' +
    'blamed the delays on silt, tariffs and an ageing fleet.\n\nQ: What happens next?\nA: Parliament votes in May.',
  'Mitochondria oxidise pyruvate; the resulting gradient (about 150 mV) drives ATP synthase. Let f(x) = \\sum_{k=1}^n ' +
    'x^k / k!. Then, by induction, |f(x) - e^x| < ε for every sufficiently large n [12, 13].',
  'import os\n\ndef walk(path, depth=0):\n    for name in os.listdir(path):\n        yield name\n\n' +
    'while (p != NULL) { p = p->next; n++; }\n<a href="/x?y=1">{"ok": true}</a>\nSELECT id FROM users; # TODO',
  '3141592653 589793, 48 * 12 = 576; 2031-04-09 07:15:00; 0xC0FFEE; -0.00042; $9,999.99; 1 1 2 3 5 8 13 21 34 55 89',
  'Über den Dächern wird es hell. ¿Quién llamó anoche? Il pleut déjà. Поезд пришёл поздно. Ο δρόμος είναι στενός.',
  '河边的树开花了。駅まで歩きましょう。 바람이 분다. البحر هادئ اليوم. आज बहुत ठंड है। 🚲🍋✨ 我们明天再来。',
  'WAIT!!! IS THAT YOU??? ... ### === [[[ ]]] \t\t\n\n\n        ~~~ ,,, """ &^%$ | a | b |\n|---|---|\n- [x] lol ok thx',
  'a'.repeat(600),
  'the '.repeat(200),
  '0'.repeat(200),
  ' \n'.repeat(8) + '\n'.repeat(16) + '.'.repeat(64) + ' '.repeat(64) + '!'.repeat(64),
];
const CHATS: Turn[][] = [
  [
    { role: 'user', content: 'What is the tallest mountain, and how high is it?' },
    { role: 'assistant', content: 'The tallest mountain is Everest, at 8,849 metres.' },
    { role: 'user', content: 'Write a Python function that adds 2 and 3.' },
    { role: 'assistant', content: 'Sure! Here it is:\n\n```python\ndef add():\n    return 2 + 3\n```' },
    { role: 'user', content: 'Merci ! 谢谢' },
  ],
  [
    { role: 'system', content: 'Answer briefly.' },
    { role: 'user', content: 'hi' },
    { role: 'assistant', content: 'Hello! How can I help?' },
    { role: 'user', content: 'Name three colours.' },
  ],
];

/** A float run costs a product for each weight and token, so a larger model gets fewer tokens. */
const FULL_TOKENS = 2500;
const FULL_WEIGHTS = 50e6;
/** Below this, a text would get fewer than a dozen tokens. */
const FEWEST_TOKENS = 600;
/** Attention's cost grows with the square of the length, so no sequence is longer. */
const LONGEST = 512;
/** Position 0, and two of the later ones for a range. */
const SHORTEST = 3;
/** The parts of the tokens that go to each kind of sequence. Chats come on top. */
const SHARES = { first: 0.08, texts: 0.5, mixed: 0.21, repeated: 0.15, random: 0.06 };

/** Strides of the golden ratio spread evenly over the vocabulary, and are the same on every run. */
export function scattered(count: number, vocabulary: number, offset: number): number[] {
  return Array.from({ length: count }, (_, i) => Math.floor(((offset + i * 0.6180339887) % 1) * vocabulary));
}

export const tokenBudget = (config: ModelConfig): number =>
  Math.max(FEWEST_TOKENS, FULL_TOKENS * Math.min(1, FULL_WEIGHTS / countWeights(config)));

export function builtInSequences(config: ModelConfig, codec: TextCodec, context = config.context): number[][] {
  const budget = tokenBudget(config);
  const count = (kind: keyof typeof SHARES): number => Math.min(LONGEST, Math.ceil(budget * SHARES[kind]));
  const start = codec.startToken === undefined ? [] : [codec.startToken];
  const texts = TEXTS.map((text) => codec.encode(text));

  // The one without the start token reads on where the other stops, so that the two cover more of the text.
  const length = Math.ceil((budget * SHARES.texts) / (2 * texts.length));
  const short = texts.flatMap((ids) => [[...start, ...ids.slice(0, length)], ids.slice(0, 2 * length).slice(-length)]);
  const random = scattered(count('random'), config.vocabulary, 0.1);
  const half = random.length >> 1;
  const endings = texts.flatMap((ids) => ids.slice(-Math.ceil(count('mixed') / texts.length)));
  const mixed = [...start, ...endings, ...scattered(count('mixed'), config.vocabulary, 0.2)].slice(0, count('mixed'));
  const phrase = texts[0].length > 0 ? texts[0].slice(0, 3) : random.slice(0, 3);
  const repeated = Array.from({ length: count('repeated') }, (_, i) => phrase[i % phrase.length]);
  const chats = CHATS.map((turns) => codec.chat(turns) ?? []);

  // Position 0 has ranges of its own, and a sequence of one token is the cheapest way to sample it.
  const openings = ['I', 'A', 'It', 'What', 'Hello', '"', '1', '\n', ' ', '.', '#'].map(
    (text) => codec.encode(text)[0],
  );
  const anyFirst = [...codec.specialTokens.slice(0, 8), ...openings, ...scattered(LONGEST, config.vocabulary, 0.3)];
  const firsts = [...new Set(anyFirst)].slice(0, count('first')).map((token) => [token]);
  const all = [...short, [...start, ...random.slice(0, half)], random.slice(half), mixed, repeated, ...chats];
  return fit([...all, ...firsts], config, context);
}

/** A user's sample. Each paragraph also runs as a prompt would: with the start token, without it, and as a chat. */
export function sampleSequences(
  config: ModelConfig,
  codec: TextCodec,
  text: string,
  context = config.context,
): number[][] {
  const start = codec.startToken === undefined ? [] : [codec.startToken];
  const ids = codec.encode(text);
  const length = Math.max(1, Math.min(context, LONGEST) - start.length);
  const pieces = Array.from({ length: Math.ceil(ids.length / length) }, (_, i) => [
    ...start,
    ...ids.slice(i * length, (i + 1) * length),
  ]);
  const paragraphs = text.split(/\n\s*\n/).filter((paragraph) => paragraph.trim());
  const prompts = paragraphs.flatMap((content) => {
    const own = codec.encode(content);
    return [own, [...start, ...own], codec.chat([{ role: 'user', content }]) ?? []];
  });
  const firsts = [...new Set(ids)].slice(0, FULL_TOKENS * SHARES.first).map((token) => [token]);
  return fit([...pieces, ...prompts, ...firsts], config, context);
}

/** Cuts to the context, and drops copies and the tokens that a tokenizer has beyond the model's table. */
function fit(sequences: readonly number[][], { vocabulary }: ModelConfig, context: number): number[][] {
  const length = Math.max(SHORTEST, Math.min(context, LONGEST));
  const cut = sequences.map((ids) => ids.filter((id) => id < vocabulary).slice(0, length));
  return [...new Map(cut.filter((ids) => ids.length > 0).map((ids) => [ids.join(), ids])).values()];
}
