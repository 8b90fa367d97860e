// A constant such as -10000, added to scores before a softmax, hides their places. No polynomial spans such a range, so
// the softmax takes it as a mask.
import { CiphermaxError } from '../../support/errors.js';
import { constantOf, type Constant } from '../constant.js';
import { FloatPrimitives, type FloatTensor } from '../floats.js';
import { intervalOf, widened, type Interval } from '../ranges.js';
import { highestOver, largestOf, mapped, ONE, floatsOf, zip } from './scaling/sizes.js';
import type { Source } from './source.js';
import { namesOf, replay, type Reference, type Tracer } from './trace.js';

export interface AddedMask {
  /** Before the constant was added. */
  readonly scores: Reference;
  /** What is left of the constant at the places that are seen. A softmax ignores what a whole row has in common. */
  readonly bias: Constant;
  readonly mask?: Constant;
  /** Scores that differ by more would bring a hidden place back. */
  readonly maxSpread?: number;
}

/** Up to here a softmax can take the sum as it is. */
const LEAST_DEPTH = 256;
/** A constant that is not this much larger than the scores may be there to cancel them. */
const DOMINANCE = 8;

/** A place this far below another weighs nothing. */
const NEGLIGIBLE = 32;

const constantFrom = ({ shape, data }: FloatTensor): Constant => constantOf(shape, data);

/** Undefined unless `sum` is such a sum. `given` is the mask that the softmax has besides. */
export function addedMaskOf(tracer: Tracer, sum: Reference, given?: Constant): AddedMask | undefined {
  const node = tracer.nodeOf(sum);
  const kind = node?.name.split(' ')[0];
  if (!node || (kind !== 'add' && kind !== 'subtract')) return undefined;
  const swapped = kind === 'add' && typeof node.operands[0] !== 'number';
  const [scores, term] = swapped ? node.operands.toReversed() : node.operands;
  if (typeof scores !== 'number' || typeof term === 'number') return undefined;

  const sign = kind === 'add' ? 1 : -1;
  const added = zip(floatsOf(term), given ? floatsOf(given) : ONE, (value, seen) => (seen ? sign * value : -Infinity));
  const rank = added.shape.length;
  const tops = highestOver(added, rank, (axis) => axis < rank - 1);
  const depths = zip(tops, added, (top, value) => (value === -Infinity ? Infinity : top - value));
  const least = Math.max(LEAST_DEPTH, DOMINANCE * largestOf(tracer.firstValueOf(scores)));
  const [depth] = intervalOf(depths.data.filter((below) => below >= least));
  const isShifted = tops.data.some((top) => Number.isFinite(top) && Math.abs(top) >= least);
  if (depth === Infinity && !isShifted) return undefined;
  const seen = mapped(depths, (below) => Number(below < least));
  const bias = constantFrom(mapped(depths, (below) => (below < least ? 0 - below : 0)));
  const mask = seen.data.includes(0) ? constantFrom(seen) : undefined;
  return { scores, bias, mask, maxSpread: depth < Infinity ? depth - NEGLIGIBLE : undefined };
}

/** Tracing saw the first sample only. */
export function checkAddedMasks({ trace, samples, declared }: Source): void {
  const masked = trace.nodes.filter(({ maxSpread }) => maxSpread !== undefined);
  if (masked.length === 0) return;
  const outputs = masked.map(({ operands }) => ({ value: operands[0] as number }));
  const names = namesOf(trace);
  for (const sample of samples) {
    replay<FloatTensor>({ ...trace, outputs }, new FloatPrimitives(), sample, new Map()).forEach(({ data }, i) => {
      const [low, high]: Interval = declared.get(names[outputs[i].value]) ?? widened(intervalOf(data));
      if (high - low <= masked[i].maxSpread!) return;
      const cause = `The constant added before ${masked[i].name} is too small to hide places of scores as wide as these`;
      throw new CiphermaxError('CANNOT_PLAN', `${cause}. Hide them with the option \`mask\`.`);
    });
  }
}
