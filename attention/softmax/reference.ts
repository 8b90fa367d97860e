/** The plain softmax in doubles. It serves calibration and error reports, and never stands in for an encrypted one. */
export function plainSoftmax(
  scores: ArrayLike<number>,
  dim: number,
  result: Float64Array = new Float64Array(scores.length),
): Float64Array {
  for (let start = 0; start < scores.length; start += dim) {
    let max = -Infinity;
    for (let i = start; i < start + dim; i++) max = Math.max(max, scores[i]);
    if (max === -Infinity) {
      result.fill(0, start, start + dim);
      continue;
    }
    let sum = 0;
    for (let i = start; i < start + dim; i++) {
      result[i] = Math.exp(scores[i] - max);
      sum += result[i];
    }
    for (let i = start; i < start + dim; i++) result[i] /= sum;
  }
  return result;
}

/** Bits of absolute accuracy: on the worst value, and on the mean of each row's largest error. */
export interface RowAccuracy {
  readonly worstBits: number;
  readonly meanBits: number;
}

export function measureAccuracy(actual: ArrayLike<number>, expected: ArrayLike<number>, dim: number): RowAccuracy {
  let worst = 0;
  let total = 0;
  for (let start = 0; start < expected.length; start += dim) {
    let largest = 0;
    for (let i = start; i < start + dim; i++) largest = Math.max(largest, Math.abs(actual[i] - expected[i]));
    worst = Math.max(worst, largest);
    total += largest;
  }
  return { worstBits: -Math.log2(worst), meanBits: -Math.log2((total * dim) / expected.length) };
}
