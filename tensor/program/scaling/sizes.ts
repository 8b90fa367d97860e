// The sizes and units of a tensor's parts. Each is a small tensor that broadcasts to the one that it describes.
import type { Constant } from '../../constant.js';
import type { FloatTensor } from '../../floats.js';
import { intervalOf } from '../../ranges.js';
import { broadcastIndices, broadcastShape, sizeOf, toRank, withAxis, type Shape } from '../../shape.js';

export const ONE: FloatTensor = { shape: [], data: Float64Array.of(1) };

/** A column under a quarter of the largest has a size of its own. Chance alone makes smaller differences. */
export const COLUMN_GAP = 4;
/** Rows are mostly the items of a batch, of which any may be the large one next time. */
export const ROW_GAP = 2 ** 10;
/** A tensor below this is lifted as a whole, since no scale allows for less than 2^-20. */
const TINY = 2 ** -10;
const LEAST_UNIT = 2 ** -200;

export const floatsOf = (constant: Constant): FloatTensor => ({
  shape: constant.shape,
  data: Float64Array.from(constant.read()),
});

export const largestOf = ({ data }: FloatTensor): number => Math.max(...intervalOf(data).map(Math.abs));

export const isOne = ({ data }: FloatTensor): boolean => data.every((value) => value === 1);

export function expanded({ shape, data }: FloatTensor, to: Shape): FloatTensor {
  if (data.length === sizeOf(to)) return { shape: to, data };
  if (data.length === 1) return { shape: to, data: new Float64Array(sizeOf(to)).fill(data[0]) };
  return { shape: to, data: broadcastIndices(to, shape).map((at) => data[at]) };
}

export function zip(a: FloatTensor, b: FloatTensor, f: (x: number, y: number) => number): FloatTensor {
  const shape = broadcastShape('an operation', a.shape, b.shape);
  const right = expanded(b, shape).data;
  return { shape, data: expanded(a, shape).data.map((value, i) => f(value, right[i])) };
}

export const mapped = ({ shape, data }: FloatTensor, f: (x: number) => number): FloatTensor => ({
  shape,
  data: data.map((value) => f(value)),
});

/** The highest value over each axis that `keeps` does not name. Those stay, with size 1. */
export function highestOver(x: FloatTensor, rank: number, keeps: (axis: number) => boolean): FloatTensor {
  const from = toRank(x.shape, rank);
  const shape = from.map((size, axis) => (keeps(axis) ? size : 1));
  const data = new Float64Array(sizeOf(shape)).fill(-Infinity);
  broadcastIndices(from, shape).forEach((at, i) => (data[at] = Math.max(data[at], x.data[i])));
  return { shape, data };
}

/** With size 1 on each axis along which nothing changes. */
export function compact(x: FloatTensor): FloatTensor {
  return x.shape.reduce((held, size, axis) => {
    if (size === 1) return held;
    const highest = highestOver(held, x.shape.length, (other) => other !== axis);
    const isEven = expanded(highest, held.shape).data.every((value, i) => value === held.data[i]);
    return isEven ? { shape: withAxis(held.shape, axis, 1), data: highest.data } : held;
  }, x);
}

export const times = (a: FloatTensor, b: FloatTensor): FloatTensor => compact(zip(a, b, (x, y) => x * y));
export const over = (a: FloatTensor, b: FloatTensor): FloatTensor => compact(zip(a, b, (x, y) => x / y));

/** How many times smaller than the largest a slice must be to have a size of its own. */
export type Gap = (isColumn: boolean, slices: number) => number;

export const usualGap: Gap = (isColumn) => (isColumn ? COLUMN_GAP : ROW_GAP);

/**
 * Covers each element's largest magnitude by the tensor's, times a share for each axis. A slice that was always zero
 * has no known size, and counts as a large one.
 */
export function sizesOf(peaks: FloatTensor, gap: Gap = () => COLUMN_GAP): FloatTensor {
  const rank = peaks.shape.length;
  let sizes = mapped(ONE, () => largestOf(peaks));
  for (let axis = rank - 1; axis >= 0; axis--) {
    const least = 1 / gap(axis === rank - 1, peaks.shape[axis]);
    const rest = zip(peaks, sizes, (peak, size) => peak / size);
    const shares = highestOver(rest, rank, (other) => other === axis);
    sizes = times(
      sizes,
      mapped(shares, (share) => (share > 0 && share < least ? share : 1)),
    );
  }
  return sizes;
}

/** The powers of two that leave the largest part as it is, and bring the others up to it. */
export function unitsOf(sizes: FloatTensor): FloatTensor {
  const largest = largestOf(sizes);
  if (largest === 0) return ONE;
  const wanted = largest < TINY ? 1 : largest;
  return compact(mapped(sizes, (size) => Math.max(LEAST_UNIT, 2 ** Math.ceil(Math.log2(size / wanted)))));
}
