// A softmax as steps: its scores are masked and moved into place, shifted into their range, and normalized.
import { lazy } from '../../support/lazy.js';
import { derivedConstant, scalarOf, tabulate, type Constant } from '../constant.js';
import { sameBits, type Layout } from '../packing/layout.js';
import { softmaxLayout } from '../packing/relayout.js';
import { hull, type Interval, type ScoreRange } from '../ranges.js';
import { broadcastIndices, sizeOf } from '../shape.js';
import { reshaped, type Builder, type Purpose, type Value } from './builder.js';

export interface SoftmaxNeeds {
  readonly label: string;
  readonly scores: ScoreRange;
  readonly bits: number;
  readonly mask?: Constant;
  /** Multiplies the scores first. */
  readonly gain: number;
}

/** Masked places sit this share of the width below the middle: near the end, but out of reach of the interval's check. */
export const MASKED_AT = -0.49;

/** Shifts each head into the range, and gives every row, padding too, a largest score near the top. */
function publicScores(
  layout: Layout,
  { scores: { tops, width, peak }, mask }: SoftmaxNeeds,
): Record<'offsets' | 'fillers', Constant> & { padded: Layout } {
  const padded = { shape: layout.bits.map((positions) => 2 ** positions.length), bits: layout.bits };
  const { shape } = layout;
  const dim = shape.at(-1)!;
  const seen = lazy(() => {
    const values = mask?.read();
    return values
      ? broadcastIndices(shape, mask!.shape).map((at) => values[at])
      : new Float64Array(sizeOf(shape)).fill(1);
  });
  const filled = lazy(() =>
    Array.from({ length: sizeOf(shape) / dim }, (_, row) =>
      seen()
        .subarray(row * dim, (row + 1) * dim)
        .some(Boolean),
    ),
  );
  /** NaN for a row of padding, or one that sees nothing. */
  const rowOf = (index: number[]): number => {
    const row = shape
      .slice(0, -1)
      .reduce((held, size, axis) => (index[axis] < size ? held * size + index[axis] : NaN), 0);
    return filled()[row] ? row : NaN;
  };
  const isFiller = (index: number[]): boolean => index.at(-1) === 0 && Number.isNaN(rowOf(index));
  const offsets = tabulate(padded.shape, (...index) => {
    const row = rowOf(index);
    const place = index.at(-1)!;
    if (place < dim && seen()[row * dim + place]) return width / 2 - tops[row % tops.length];
    return isFiller(index) ? (width - peak) / 2 : MASKED_AT * width;
  });
  return { padded, offsets, fillers: tabulate(padded.shape, (...index) => -Number(isFiller(index))) };
}

export const centeredScores = ({ label, scores: { width } }: SoftmaxNeeds): Purpose => ({
  label,
  range: [-width / 2, width / 2],
  bound: width / 2,
});

/** The scores of one head where an encrypted mask has 1, and those of a masked place where it has 0. */
export function hiddenScores(b: Builder, x: Value, seen: Value, { label, scores }: SoftmaxNeeds): Value {
  const floor = scores.tops[0] + (MASKED_AT - 1 / 2) * scores.width;
  const purpose = { label, range: hull(x.range, [floor, floor]) };
  const aboveFloor = { label, range: [0, purpose.range[1] - purpose.range[0]] as const };
  const lifted = b.add([x], [1], x, aboveFloor, scalarOf(-floor));
  const kept = b.contract([lifted, seen], x, undefined, aboveFloor);
  const hidden = b.add([kept], [1], x, purpose, scalarOf(floor));
  // The scores as they came, and the shifted ones, are smaller, and so lose less in a bootstrap.
  for (const { step } of [lifted, kept, hidden]) b.forbidRefresh(step);
  return hidden;
}

/** With their mask and gain, laid out as near to `wish` as the circuit allows. `partial` are the bits of an unfinished sum. */
export function placedScores(
  b: Builder,
  x: Value,
  wish: Layout,
  request: SoftmaxNeeds,
  partial: readonly number[] = [],
  layout: Layout = softmaxLayout(b.logSlots, wish, wish.shape.length - 1),
): Value {
  const { scores, mask, gain } = request;
  if (!mask && gain === 1 && partial.length === 0 && sameBits(x, layout)) return x;
  const shape = [...(mask?.shape ?? []), 1];
  const gained = { shape, read: () => Float64Array.from(mask?.read() ?? [1], (seen) => seen * gain) };
  const weight = derivedConstant(mask, shape, () => gained);
  const from = reshaped(x, [...x.shape, 1], [...x.bits, partial]);
  const to = { shape: from.shape, bits: [...layout.bits, []] };
  const bound = Math.max(...scores.tops.map((top) => Math.max(top, scores.width - top)));
  // One move packs the queries, however many they are: each comes from a ciphertext of its own.
  const move = partial.length > 0 && sameBits(wish, layout) ? b.move : b.relayout;
  const moved = move.call(b, from, to, [{ weight }], { ...centeredScores(request), bound });
  // The shifted scores are smaller, and so lose less in a bootstrap.
  b.forbidRefresh(moved.step);
  return reshaped(moved, x.shape, layout.bits);
}

/** Along the last axis, of scores that are in place. */
export function probabilitiesOf(b: Builder, x: Value, request: SoftmaxNeeds): Value {
  const { label, scores, bits, mask } = request;
  const { width, peak } = scores;
  const { lanes, ...layout } = softmaxLayout(b.logSlots, { shape: x.shape, bits: x.bits }, x.shape.length - 1);
  const { padded } = publicScores(layout, request);
  const [offsets, fillers] = (['offsets', 'fillers'] as const).map((which) =>
    derivedConstant(mask, padded.shape, () => publicScores(layout, request)[which]),
  );
  const shifted = b.add([x], [1], layout, centeredScores(request), offsets, padded);
  const operation = { kind: 'softmax', places: layout.bits.at(-1)!, lanes, width, peak, bits } as const;
  const purpose = { label, range: [0, 1] as Interval, bound: 1, scale: b.params.scale };
  const probabilities = b.push(operation, [shifted], layout, purpose);
  const whole = !mask && sizeOf(padded.shape.slice(0, -1)) === sizeOf(layout.shape.slice(0, -1));
  return whole ? probabilities : b.add([probabilities], [1], layout, purpose, fillers, padded);
}
