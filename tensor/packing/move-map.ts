// Moves elements to other slots, with public weights, in one level. Elements that travel the same distance share a
// diagonal. Where the result holds copies that the source lacks, one is made, and rotations then give the others.
import type { RealMatrix } from '../../he/linear/matrix.js';
import { tensorOf } from '../constant.js';
import { shifted } from '../floats.js';
import type { MoveTerm } from '../primitives.js';
import { broadcastIndices, sizeOf, sumOverAxes } from '../shape.js';
import { addressesOf, ascending, maskOf, periodOf, scatter, span } from './layout.js';
import { stagesOver, wrapsAround, type Layout } from './layout.js';
import { type SlotMap } from './slot-map.js';

export interface Move {
  readonly from: Layout;
  readonly to: Layout;
  readonly terms: readonly MoveTerm[];
}

/** For each distance, triples of a term, an index into its weight, and a slot. */
type Diagonals = Map<number, number[]>;

/** Baby steps of up to 3 times a power of 4 use the keys that sums of rotations have already. */
const MAX_BABY_STEPS = 4;

export function moveMap(logSlots: number, { from, to, terms }: Move): SlotMap {
  const inSlots = ({ bits }: Layout): number[] => bits.flat().filter((at) => at < logSlots);
  const sources = inSlots(from);
  const targets = inSlots(to);
  const vacated = sources.filter((at) => !targets.includes(at));
  const wrapping = vacated.filter((at) => wrapsAround(logSlots, at, targets));
  const copied = vacated.filter((at) => !wrapping.includes(at));
  const period = periodOf(logSlots, [...sources, ...targets]);
  const sourcePeriod = periodOf(logSlots, sources);
  // Where the source has copies, or the result is summed all round, an element can stay where it is.
  const anyCopy = maskOf(targets.filter((at) => !sources.includes(at)));
  const anyPlace = maskOf(wrapping);

  const pairs = new Map<number, Diagonals>();
  const addresses = addressesOf(to);
  terms.forEach(({ shift, weight }, term) => {
    const indices = weight && broadcastIndices(to.shape, weight.shape);
    const part = (axis: number, index: number): number =>
      from.shape[axis] === 1 && shift?.axis !== axis
        ? 0
        : scatter(from.bits[axis], shifted(shift, axis, index, from.shape[axis]));
    // In another shape of the same size, the elements keep their order.
    const keepsOrder = !shift && sizeOf(from.shape) === sizeOf(to.shape);
    (keepsOrder ? addressesOf(from) : sumOverAxes(to.shape, part)).forEach((source, element) => {
      if (Number.isNaN(source)) return;
      const target = addresses[element];
      const slot = (target | (source & anyPlace)) & (period - 1);
      const ahead = ((source | (target & anyCopy)) - slot) & (sourcePeriod - 1);
      const offset = 2 * ahead > sourcePeriod ? ahead - sourcePeriod : ahead;
      const pair = (source >> logSlots) * 2 ** 31 + (target >> logSlots);
      const diagonals = pairs.get(pair) ?? pairs.set(pair, new Map()).get(pair)!;
      (diagonals.get(offset) ?? diagonals.set(offset, []).get(offset)!).push(term, indices?.[element] ?? 0, slot);
    });
  });

  const copies = span(0, Math.log2(period)).filter((at) => !sources.includes(at) && !targets.includes(at));
  const tensors = terms.map(({ weight }) => weight && tensorOf(weight));
  // A shift or a weight without a name changes from token to token.
  const lasting = terms.every(({ shift, weight }) => !shift && (!weight || weight.name));
  const name = JSON.stringify([from, to, terms.map(({ weight }) => [weight?.name, weight?.shape])]);
  const matrixOf = (pair: number, diagonals: Diagonals): RealMatrix => ({
    name: lasting ? `move ${pair} ${name}` : undefined,
    period,
    offsets: ascending(diagonals.keys()),
    maxBabySteps: MAX_BABY_STEPS,
    entries: { rule: 'sparse', triples: diagonals, tensors, copies },
  });
  return {
    blocks: [...pairs].map(([pair, diagonals]) => {
      return { from: Math.floor(pair / 2 ** 31), to: pair % 2 ** 31, matrix: matrixOf(pair, diagonals) };
    }),
    stages: [...stagesOver(wrapping), ...stagesOver(copied, -1)],
  };
}
