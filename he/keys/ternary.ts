// Tells a secret that is plainly not uniform ternary. The security bound holds for no other, and a test cannot show that
// a secret is random: it catches constants, sparse or binary secrets, and patterns.

/** A count strays 8 standard deviations with probability 2^-49. With some 400 counts, that refuses a true key 2^-40 of the time. */
const DEVIATIONS = 8;
/** Of one value's count: (1/3)(2/3) a coefficient. Overlapping pairs have less, at most 4/27. */
const VARIANCE = { single: 2 / 9, pair: 4 / 27 };
const SHORT_DISTANCES = 32;

function areEven(counts: Int32Array, total: number, variance: number): boolean {
  return counts.every((count) => Math.abs(count - total / counts.length) < DEVIATIONS * Math.sqrt(variance * total));
}

/** Each of the 3 values must be about as common as the others, and so must each of the 9 pairs at several distances. */
export function looksUniformTernary(coefficients: ArrayLike<number>): boolean {
  const { length } = coefficients;
  const singles = new Int32Array(3);
  for (let i = 0; i < length; i++) {
    if (!(Math.abs(coefficients[i]) <= 1)) return false;
    singles[coefficients[i] + 1]++;
  }
  if (!areEven(singles, length, VARIANCE.single)) return false;
  for (let distance = 1; distance < length; distance += distance < SHORT_DISTANCES ? 1 : distance) {
    const pairs = new Int32Array(9);
    for (let i = distance; i < length; i++) pairs[3 * coefficients[i] + coefficients[i - distance] + 4]++;
    if (!areEven(pairs, length - distance, VARIANCE.pair)) return false;
  }
  return true;
}
