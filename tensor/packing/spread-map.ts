// One long vector times a matrix, with the vector's replicas sharing the work. It takes a step more than weight-map.ts,
// and 8 to 32 times fewer diagonals.
//
// The first map cuts the vector into blocks of n values, and gives each block a window of its own, as long as the result,
// in which it repeats. The second multiplies by n diagonals, and sums the windows.
//
//   the vector     a b c d a b c d a b c d a b c d …
//   masked         · · c d · · · · a b · · · · · · …     each block from a replica far enough from the last
//   spread         c d c d · · a b a b · · · · · · …     n = 2, for a result of period 4
import type { RealMatrix } from '../../he/linear/matrix.js';
import { tensorOf } from '../constant.js';
import { sizeOf } from '../shape.js';
import { pack, periodOf, span, stagesOver, type Layout } from './layout.js';
import type { SlotMap } from './slot-map.js';
import type { WeightProduct } from './weight-map.js';

/** Fewer diagonals than this would save little beside the rotations that spread and sum. */
const SHORTEST_BLOCK = 32;
/** A long diagonal takes about five times as long to encode and multiply as a short one. */
const LEAST_SAVING = 8;

interface Spreading {
  readonly block: number;
  readonly window: number;
  /** The slot that each block with any value is taken from. */
  readonly starts: readonly number[];
  /** The positions over which rotations then repeat each block. */
  readonly summed: readonly number[];
}

/** The element in each slot of one period, or −1. */
const elementsOf = (logSlots: number, layout: Layout): Float64Array =>
  pack(logSlots, layout, 0, (element) => element, -1);

/** Undefined unless the source is one vector, and both sides leave enough replicas. */
export function spreadingOf(logSlots: number, { from, to, contracted }: WeightProduct): Spreading | undefined {
  const positions = from.bits.flat();
  const [period, window] = [from, to].map(({ bits }) => periodOf(logSlots, bits.flat()));
  const isVector = sizeOf(from.shape.slice(0, -contracted)) === 1 && period === 2 ** positions.length;
  if (!isVector || [...positions, ...to.bits.flat()].some((at) => at >= logSlots)) return undefined;
  const columns = elementsOf(logSlots, from);
  for (let block = SHORTEST_BLOCK; block * LEAST_SAVING <= Math.min(period, window); block *= 2) {
    const starts: number[] = [];
    // Blocks that are a window apart need no gap between them.
    const firsts = span(0, period / block).map((index) => index * block);
    for (const first of firsts.sort((a, b) => (a % window) - (b % window) || a - b)) {
      if (columns.subarray(first, first + block).every((column) => column < 0)) continue;
      const earliest = (starts.at(-1) ?? -window) + window;
      starts.push(first + period * Math.ceil((earliest - first) / period));
    }
    const summed = span(Math.log2(block), Math.log2(window / block));
    if (starts.at(-1)! + window <= starts[0] + 2 ** logSlots) return { block, window, starts, summed };
  }
  return undefined;
}

export function spreadMaps(logSlots: number, product: WeightProduct): Record<'mask' | 'vector' | 'product', SlotMap> {
  const { from, to, weights, complex } = product;
  const { block, starts, summed } = spreadingOf(logSlots, product)!;
  const slots = 2 ** logSlots;
  const width = sizeOf(from.shape);
  const columns = elementsOf(logSlots, from);
  const results = elementsOf(logSlots, to);
  const mask = new Float64Array(slots);
  const spread = new Int32Array(slots).fill(-1);
  for (const start of starts) {
    mask.fill(1, start, start + block);
    // Rotations carry each value to the slots before it.
    for (let back = 0; back < results.length; back += block) {
      for (let i = start; i < start + block; i++) spread[(i - back) & (slots - 1)] = columns[i & (columns.length - 1)];
    }
  }
  const windowBits = Math.log2(results.length);
  const masking: RealMatrix = {
    name: `blocks of ${block} at ${starts.join()}`,
    period: slots,
    offsets: [0],
    entries: { rule: 'listed', diagonals: [mask] },
  };
  // A model that needs this has far more weights than the cache could hold, so they have no name.
  const multiplying: RealMatrix = {
    period: slots,
    offsets: span(0, block),
    complex,
    entries: {
      rule: 'weights',
      tensor: tensorOf(weights),
      width,
      inputs: spread,
      outputs: Int32Array.from(results),
      rowBits: 0,
    },
  };
  const masked = [{ from: 0, to: 0, matrix: masking }];
  return {
    mask: { blocks: masked, stages: [] },
    vector: { blocks: masked, stages: stagesOver(summed) },
    product: {
      blocks: [{ from: 0, to: 0, matrix: multiplying }],
      stages: stagesOver(span(windowBits, logSlots - windowBits)),
    },
  };
}
