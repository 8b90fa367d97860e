import fc from 'fast-check';
import { expect, test } from 'vitest';
import { initialWeights, predictWindow } from '../../../scripts/demo-model/llama.js';
import { AdamW } from '../../../scripts/demo-model/optimizer.js';
import { encode, learnVocabulary } from '../../../scripts/demo-model/vocabulary.js';
import { worstError } from '../../compare.js';

const shape = { vocabulary: 12, layers: 2, heads: 4, keyValueHeads: 2, headSize: 4, feedForward: 8, context: 6 };
const window = [1, 5, 3, 11, 5, 0, 7];

function smallWeights() {
  const numbers = fc.sample(fc.noBias(fc.nat(2 ** 20 - 1)), 4000);
  return initialWeights(shape, () => numbers.pop()! / 2 ** 20);
}

test('backpropagation agrees with central differences on every weight', () => {
  const weights = smallWeights();
  for (const { rows, values } of Object.values(weights)) {
    if (rows === 1) values.set(values.map((_, i) => 0.5 + i / 8));
  }
  const objective = () => {
    const tape = predictWindow(shape, weights, window, 0.1);
    return tape.loss + tape.penalty;
  };
  predictWindow(shape, weights, window, 0.1).backward();
  for (const [name, { values, gradient }] of Object.entries(weights)) {
    const numerical = values.map((value, i) => {
      values[i] = value + 1e-6;
      const above = objective();
      values[i] = value - 1e-6;
      const below = objective();
      values[i] = value;
      return (above - below) / 2e-6;
    });
    expect(Math.max(...numerical.map(Math.abs)), name).toBeGreaterThan(1e-3);
    expect(worstError(gradient, numerical), name).toBeLessThan(1e-7);
  }
});

test('the optimizer learns a window by heart', () => {
  const weights = smallWeights();
  const optimizer = new AdamW(weights, 0.01);
  for (let step = 0; step < 100; step++) {
    predictWindow(shape, weights, window).backward();
    optimizer.step(0.02);
  }
  expect(predictWindow(shape, weights, window).loss).toBeLessThan(0.05);
});

test('the vocabulary merges the commonest pairs and spells unknown characters in bytes', () => {
  const vocabulary = learnVocabulary('the the the cat', 268);
  const tokens = encode(vocabulary, 'the caé').map((id) => vocabulary.tokens[id]);
  expect(tokens).toEqual(['▁the', '▁', 'c', 'a', '<0xC3>', '<0xA9>']);
});
