// One polynomial cannot follow a function on columns of unlike sizes. Each group of like columns gets its own.
import type { FloatTensor } from '../../floats.js';
import { roundOutward } from '../../ranges.js';
import { compact, expanded, largestOf, mapped, unitsOf, zip } from './sizes.js';

export interface ColumnGroup {
  /** 1 at its places, and 0 at the others. */
  readonly mask: FloatTensor;
  /** Of its results. */
  readonly unit: number;
  /** A value in its range, which stands in at the other places. */
  readonly filler: number;
}

/** A polynomial with this many more bits is cheaper than a second one. */
const LEAST_OCTAVES = 4;
const MAX_GROUPS = 8;
/** More than any size has, so that two classes make one number. */
const CLASSES = 4096;

function classesOf(sizes: FloatTensor, octaves: number): FloatTensor {
  const largest = largestOf(sizes);
  return mapped(sizes, (size) => Math.floor(Math.log2(largest / size) / octaves) || 0);
}

/** From the sizes of a function's input and result, and one such input. */
export function groupsOf(input: FloatTensor, result: FloatTensor, sample: FloatTensor): ColumnGroup[] {
  for (let octaves = LEAST_OCTAVES; ; octaves *= 2) {
    const classes = zip(classesOf(input, octaves), classesOf(result, octaves), (a, b) => a * CLASSES + b);
    const ids = [...new Set(classes.data)];
    if (ids.length > MAX_GROUPS) continue;
    return ids.map((id) => {
      const mask = compact(mapped(classes, (own) => Number(own === id)));
      const value = sample.data[expanded(mask, sample.shape).data.indexOf(1)];
      const unit = largestOf(zip(mask, unitsOf(result), (isOwn, own) => isOwn * own));
      return { mask, unit, filler: roundOutward([value, value])[1] };
    });
  }
}
