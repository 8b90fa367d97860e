// Makes up inputs from the samples, by dealing values out among the places that seem alike.
import type { FloatTensor } from '../../floats.js';
import { uniformNumbers } from '../draws.js';
import { COLUMN_GAP, expanded, largestOf, ROW_GAP, sizesOf, usualGap, type Gap } from './sizes.js';

/** Of evenly spread values, one tensor in so many has a slice that passes for a small one. */
const ODDS = 256;
/** A column with this many values in the samples needs none of another's. */
const ENOUGH_VALUES = 8;
const OCTAVES_ALIKE = 4;
const MAX_FEATURES = 32;

export class Shuffle {
  /** The size of each element, as a share of the largest. */
  readonly shares: Float64Array;
  /** For each element, those that are like it. */
  private readonly peers: number[][] = [];

  /** One input in each sample. */
  constructor(private readonly samples: readonly FloatTensor[]) {
    const [{ shape, data }] = samples;
    const peaks = { shape, data: new Float64Array(data.length) };
    for (const sample of samples) sample.data.forEach((x, i) => (peaks.data[i] = Math.max(peaks.data[i], Math.abs(x))));
    const values = samples.length * data.length;
    // The n values of a slice all stay below 1 / gap of their size once in gap^n times.
    const unlikely: Gap = (isColumn, slices) =>
      Math.max(isColumn ? COLUMN_GAP : ROW_GAP, (ODDS * slices) ** (slices / values));
    const columns = shape.at(-1) ?? 1;
    const beyondChance = sizesOf(peaks, unlikely);
    // A few columns, of which one is surely unlike the others, are features that each have their own measure.
    const isTable = columns <= MAX_FEATURES && beyondChance.shape.at(-1)! > 1;
    const sizes = isTable ? sizesOf(peaks, usualGap) : beyondChance;
    const largest = largestOf(sizes);
    this.shares = expanded(sizes, shape).data.map((size) => size / largest || 1);
    const classes = new Map<number, number[]>();
    this.shares.forEach((share, element) => {
      const column = values / columns >= ENOUGH_VALUES ? element % columns : 0;
      const id = Math.floor(-Math.log2(share) / OCTAVES_ALIKE) * columns + column;
      if (!classes.has(id)) classes.set(id, []);
      classes.get(id)!.push(element);
      this.peers.push(classes.get(id)!);
    });
  }

  draw(stream: number): FloatTensor {
    const { samples, peers } = this;
    const uniform = uniformNumbers(2 * peers.length, stream);
    const pick = <T>(items: readonly T[], at: number): T => items[Math.floor(uniform[at] * items.length)];
    const data = Float64Array.from(peers, (alike, i) => pick(samples, 2 * i).data[pick(alike, 2 * i + 1)]);
    return { shape: samples[0].shape, data };
  }
}
