import { contextLength, textSetting, tokenize } from '../host.js';
import type { HostModel, HostTokenizer } from '../host.js';

// The built-in calibration text. It is public and the same for everyone, so the ranges say nothing of a prompt.
// The pieces are unlike each other on purpose: odd input is what drives scores to their extremes.
const PROSE =
  'Once upon a time a miller kept a grey cat by the river. "Where do you go at night?" he asked, but she only ' +
  'yawned. In spring the water rose, the wheel broke, and the whole village came with ropes and bread to help.';
const TEXTS = [
  PROSE,
  'The committee met on Tuesday to review the budget. Although revenue had fallen by 4.2%, its chair argued that ' +
    'research into enzymes, glaciers and medieval law should continue.\n\nQ: Why?\nA: Nobody else will pay for it.',
  'def mean(xs):\n    return sum(xs) / len(xs)\n\nfor (int i = 0; i < n; ++i) { a[i] ^= b[i] << 3; }\n' +
    '<li class="x">{"id": null}</li>\nSELECT * FROM t WHERE k >= 7; $ ls -la ~/bin | wc',
  '2718281828 459045 2353602874, 17 + 25 = 42; 1999-12-31 23:59:59; 0xDEADBEEF; $1,250.00; 1 2 3 4 5 6 7 8 9 10',
  'Der Zug fährt früh ab. ¿Dónde está el puerto? Зима была долгой. Η θάλασσα είναι ήσυχη. 山上有一座小房子。' +
    '明日は晴れるでしょう。 الطريق طويل. नदी गहरी है। 🙂🌧️',
  'STOP!!! WHO GOES THERE??? ... --- *** ((( ))) \t\t\n\n\n      ___ ;;; """ @#%&',
  'translate English to German: The house is small, and the garden is full of apples.',
  'I',
  'z'.repeat(160),
  'no no no '.repeat(30),
];

const SHORT = 128;
/** Attention's memory grows with the square of the length, so the long probe stops here. */
const LONG = 1024;
const UNKNOWN_CONTEXT = 512;

/** Token sequences that exercise a model: the texts, a chat, padding, tokens at random, and a full context. */
export function builtInProbes(model: HostModel, tokenizer?: HostTokenizer | null): number[][] {
  const long = probeLength(model, tokenizer);
  const short = Math.min(long, SHORT);
  const vocabulary = Number(textSetting(model, 'vocab_size')) || 256;
  // Strides of the golden ratio spread over the vocabulary, and are the same on every run.
  const scattered = Array.from({ length: long }, (_, i) => Math.floor(((i * 0.6180339887) % 1) * vocabulary));
  if (!tokenizer) return [scattered, Array<number>(short).fill(scattered[1])];

  const texts = [...TEXTS, ...chatProbe(tokenizer)].map((text) => tokenize(tokenizer, text).slice(0, short));
  const prose = texts[0];
  const padding = Array<number>(8).fill(tokenizer.pad_token_id ?? 0);
  const mixed = [...texts.flat(), ...scattered].slice(0, long);
  const repeated = Array.from({ length: long }, (_, i) => prose[i < 6 ? i : 3 + (i % 3)] ?? 0);
  const padded = [...padding, ...prose.slice(0, 24), ...padding].slice(0, short);
  return [...texts, padded, scattered.slice(0, short), mixed, repeated].filter((ids) => ids.length > 0);
}

/** A user's sample as pieces that fit the context. Each paragraph also runs alone, as a prompt would. */
export function textProbes(model: HostModel, tokenizer: HostTokenizer, text: string): number[][] {
  const length = probeLength(model, tokenizer);
  const pieces = (part: string): number[][] => {
    const ids = tokenize(tokenizer, part);
    return Array.from({ length: Math.ceil(ids.length / length) }, (_, i) => ids.slice(i * length, (i + 1) * length));
  };
  const paragraphs = text.split(/\n\s*\n/).filter((paragraph) => paragraph.trim());
  const openings = paragraphs.length > 1 ? paragraphs.flatMap((paragraph) => pieces(paragraph).slice(0, 1)) : [];
  return [...pieces(text), ...openings];
}

function probeLength(model: HostModel, tokenizer?: HostTokenizer | null): number {
  const context = contextLength(model, tokenizer);
  // Tokenizers without a limit give 1e30.
  return context > 1e9 ? UNKNOWN_CONTEXT : Math.min(context, LONG);
}

function chatProbe(tokenizer: HostTokenizer): string[] {
  if (!tokenizer.chat_template) return [];
  const messages = [
    { role: 'user', content: 'Tell me a short story.' },
    { role: 'assistant', content: PROSE },
  ];
  try {
    return [String(tokenizer.apply_chat_template(messages, { tokenize: false }))];
  } catch {
    // A template may want other roles or tools. The scattered tokens still cover its markers in part.
    return [];
  }
}
