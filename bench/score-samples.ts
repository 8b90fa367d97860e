// Seeded scores for benchmarks and tests.
import type { Range } from '../attention/softmax/range.js';
import { expandSeed } from '../he/random.js';

/** Uniform numbers in (0, 1). */
export function seededUniform(seed: number): () => number {
  let block = 0;
  let bytes: Buffer = Buffer.alloc(0);
  let at = 0;
  return () => {
    if (at === bytes.length) [bytes, at] = [expandSeed(new Uint8Array(32), seed, block++, 2 ** 16), 0];
    return (bytes.readUInt32LE((at += 4) - 4) + 0.5) / 2 ** 32;
  };
}

/** The paper's distribution: normal around the middle of the range with a sixth of its width, cut at its ends. */
export function paperRows(rows: number, dim: number, [low, high]: Range, seed: number): Float64Array {
  const random = seededUniform(seed);
  return new Float64Array(rows * dim).map(() => {
    for (;;) {
      const normal = Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random());
      if (Math.abs(normal) <= 3) return Math.min(high, Math.max(low, (low + high) / 2 + (normal * (high - low)) / 6));
    }
  });
}

type RowMaker = (
  place: number,
  row: { low: number; high: number; dim: number; lift: number; random: () => number },
) => number;

/** Rows at the edges of what the circuit must bear. `lift` is a row's own random height above its other places. */
const EDGE_ROWS: RowMaker[] = [
  (_, { high }) => high,
  (_, { low }) => low,
  (place, { low, high }) => (place === 0 ? high : low),
  (place, { low, lift }) => (place < 2 ? low + lift : low),
  (place, { high, lift }) => (place < 2 ? high : high - lift),
  (_, { low, high, random }) => (low + high) / 2 + ((high - low) * random()) / 2 ** 14,
  (place, { low, lift }) => (place === 0 ? low + lift : low),
  (_, { low, high, random }) => low + (high - low) * random(),
];

/** Overwrites the first `count` rows with edge rows: flat at either end, one peak, two ties, nearly flat, uniform. */
export function withEdgeRows(
  scores: Float64Array,
  dim: number,
  [low, high]: Range,
  count: number,
  seed: number,
): Float64Array {
  const random = seededUniform(seed + 2 ** 31);
  for (let row = 0; row < Math.min(count, scores.length / dim); row++) {
    const lift = Math.min(high - low, (0.5 + 2 * random()) * Math.log(dim + 2));
    const shape = { low, high, dim, lift, random };
    for (let place = 0; place < dim; place++)
      scores[row * dim + place] = EDGE_ROWS[row % EDGE_ROWS.length](place, shape);
  }
  return scores;
}

export function hardRows(rows: number, dim: number, range: Range, seed: number): Float64Array {
  return withEdgeRows(new Float64Array(rows * dim), dim, range, rows, seed);
}

/** Row r sees places 0 to r mod dim. */
export function causal(scores: Float64Array, dim: number): Float64Array {
  return scores.map((score, i) => (i % dim <= Math.floor(i / dim) % dim ? score : -Infinity));
}
