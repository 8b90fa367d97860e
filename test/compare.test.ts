import { expect, test } from 'vitest';
import { worstBits, worstError } from './compare.js';

test('the worst value decides', () => {
  expect(worstError([1, 2.25, 2.875], [1, 2, 3])).toBe(0.25);
  expect(worstBits([0, 1.25], (i) => i)).toBe(2);
});

test.each([
  ['an empty result', [], []],
  ['an empty result beside a rule', [], () => 0],
  ['a short result', [1], [1, 2]],
  ['a long result', [1, 2], [1]],
  ['NaN', [1, NaN], [1, 2]],
  ['a rule that runs out', [1, 2], (i) => [1][i]],
])('%s meets no bound', (_, actual, expected) => {
  expect(() => worstBits(actual, expected)).toThrow();
});
