import { expect, test } from 'vitest';
import { DEMO_MODEL_FOLDER } from '../../../models/demo.js';
import { builtInSequences, sampleSequences, type TextCodec } from '../../../models/compile/calibration-text.js';
import { openCheckpoint } from '../../../models/files/weights.js';

const config = { ...openCheckpoint(DEMO_MODEL_FOLDER).config, context: 4096 };
const encode = (text: string) => [...Buffer.from(text)].map((byte) => byte + 3);
const codec: TextCodec = { encode, chat: () => [2, 2, 2], startToken: 1, specialTokens: [0, 1, 2] };

test('the built-in text has long sequences, chats, and many first tokens', () => {
  const sequences = builtInSequences(config, codec);
  expect(sequences.flat().length).toBeGreaterThan(2000);
  expect(sequences.flat().length).toBeLessThan(3000);
  expect(Math.max(...sequences.map(({ length }) => length))).toBe(512);
  expect(new Set(sequences.map(([first]) => first)).size).toBeGreaterThan(150);
  expect(sequences).toContainEqual([2, 2, 2]);
  expect(builtInSequences({ ...config, layers: 3000 }, codec).flat().length).toBeLessThan(1200);
});

test('every sequence fits the context and the vocabulary, even without a tokenizer', () => {
  const small = { ...config, vocabulary: 100 };
  const none = { encode: () => [], chat: () => undefined, specialTokens: [] };
  const all = [
    builtInSequences(small, codec, 8),
    builtInSequences(small, none, 8),
    sampleSequences(small, codec, 'AZ az', 8),
  ];
  for (const sequences of all) {
    expect(sequences.length).toBeGreaterThan(2);
    expect(sequences.every((ids) => ids.length >= 1 && ids.length <= 8 && ids.every((id) => id < 100))).toBe(true);
  }
});

test("a sample's paragraphs run with and without the start token", () => {
  const sequences = sampleSequences(config, codec, 'ab\n\ncd');
  for (const ids of [encode('cd'), [1, ...encode('cd')], [1, ...encode('ab\n\ncd')]])
    expect(sequences).toContainEqual(ids);
});
