// Comparisons that throw where nothing was compared, so that no bound passes on an empty, short or broken result.
import assert from 'node:assert/strict';

/** A list of the same length, or a rule for each of a ciphertext's slots. */
type Expected = ArrayLike<number> | ((index: number) => number);

/** The largest absolute difference. */
export function worstError(actual: ArrayLike<number>, expected: Expected): number {
  assert.ok(actual.length > 0, 'There are no values to compare.');
  const isRule = typeof expected === 'function';
  if (!isRule) assert.equal(actual.length, expected.length, `${actual.length} values for ${expected.length}.`);
  let worst = 0;
  for (let i = 0; i < actual.length; i++) {
    const wanted = isRule ? expected(i) : expected[i];
    const error = Math.abs(actual[i] - wanted);
    if (Number.isNaN(error)) assert.fail(`Value ${i} is ${actual[i]}, where ${wanted} is expected.`);
    worst = Math.max(worst, error);
  }
  return worst;
}

/** Bits of the worst value. */
export const worstBits = (actual: ArrayLike<number>, expected: Expected) => -Math.log2(worstError(actual, expected));
