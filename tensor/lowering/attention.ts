// Softmax and attention as steps.
//
// Keys lie one after another, so a query that repeats meets them all in one product, and rotations sum each head's
// channels. That leaves the channels' slots free. Several queries then take turns, one product each, and their scores
// share those slots, so that one softmax serves them all:
//
//   q · k        key 0: h0 h0 h1 h1   key 1: h0 h0 h1 h1      two heads of two channels
//   scores       key 0: s· ·· s· ··   key 1: s· ·· s· ··      of one query
//   packed       key 0: s0 s1 s0 s1   key 1: s0 s1 s0 s1      of queries 0 and 1
//
// Further queries lie side by side below the keys, which move up to make room.
import { lazy } from '../../support/lazy.js';
import { tabulate, type Constant } from '../constant.js';
import { bitsFor, freePositions, sameBits, trimmed, type Layout } from '../packing/layout.js';
import { settle, softmaxLayout } from '../packing/relayout.js';
import type { Interval, ScoreRange } from '../ranges.js';
import { broadcastIndices, sizeOf, withAxis, type Shape } from '../shape.js';
import { reshaped, type Builder, type Purpose, type Value } from './builder.js';

export interface SoftmaxRequest {
  readonly label: string;
  readonly scores: ScoreRange;
  readonly bits: number;
  readonly mask?: Constant;
  /** Multiplies the scores first. */
  readonly gain: number;
}

/** Masked places sit this share of the width below the middle: near the end, but out of reach of the interval's check. */
const MASKED_AT = -0.49;
/** Shorter rows are padded to 2^4 places, so that the first tokens share their plans, matrices and keys. */
const LEAST_PLACE_BITS = 4;
/** Scores that fill at most a quarter of the slots take a bootstrap with fewer levels. */
const SPARE_BITS = 2;

/** Shifts each head into the range, and gives every row, padding too, a largest score near the top. */
function publicScores(
  layout: Layout,
  { scores: { tops, width, peak }, mask }: SoftmaxRequest,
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
    const [row, place] = [rowOf(index), index.at(-1)!];
    if (place < dim && seen()[row * dim + place]) return width / 2 - tops[row % tops.length];
    return isFiller(index) ? (width - peak) / 2 : MASKED_AT * width;
  });
  return { padded, offsets, fillers: tabulate(padded.shape, (...index) => -Number(isFiller(index))) };
}

/** Along the last axis, laid out as near to `wish` as the circuit allows. `partial` are the bits of an unfinished sum. */
export function lowerSoftmax(
  b: Builder,
  x: Value,
  wish: Layout,
  request: SoftmaxRequest,
  partial: readonly number[] = [],
): Value {
  const { label, scores, bits, mask, gain } = request;
  const { width, peak, tops } = scores;
  const { lanes, ...layout } = softmaxLayout(b.logSlots, wish, wish.shape.length - 1);
  const centered: Purpose = { label, range: [-width / 2, width / 2], bound: width / 2 };
  let moved = x;
  if (mask || gain !== 1 || partial.length > 0 || !sameBits(x, layout)) {
    const shape = [...(mask?.shape ?? []), 1];
    const weight = { shape, read: () => Float64Array.from(mask?.read() ?? [1], (seen) => seen * gain) };
    const from = reshaped(x, [...x.shape, 1], [...x.bits, partial]);
    const to = { shape: from.shape, bits: [...layout.bits, []] };
    const bound = Math.max(...tops.map((top) => Math.max(top, width - top)));
    // One move packs the queries, however many they are: each comes from a ciphertext of its own.
    const move = partial.length > 0 && sameBits(wish, layout) ? b.move : b.relayout;
    moved = reshaped(move.call(b, from, to, [{ weight }], { ...centered, bound }), x.shape, layout.bits);
    // The shifted scores are smaller, and so lose less in a bootstrap.
    b.forbidRefresh(moved.step);
  }
  const { padded, offsets, fillers } = publicScores(layout, request);
  const shifted = b.add([moved], [1], layout, centered, offsets, padded);
  const operation = { kind: 'softmax', places: layout.bits.at(-1)!, lanes, width, peak, bits } as const;
  const purpose = { label, range: [0, 1] as Interval, bound: 1, scale: b.params.scale };
  const probabilities = b.push(operation, [shifted], layout, purpose);
  const whole = !mask && sizeOf(padded.shape.slice(0, -1)) === sizeOf(layout.shape.slice(0, -1));
  return whole ? probabilities : b.add([probabilities], [1], layout, purpose, fillers, padded);
}

export function lowerAttention(
  b: Builder,
  [q, k, v]: readonly Value[],
  request: SoftmaxRequest,
  result: Purpose,
): Value {
  const { logSlots } = b;
  const inner = q.bits.slice(1);
  const [heads, channels] = [inner.slice(0, -1), inner.at(-1)!];
  const [queryBits, keyBits] = [bitsFor(q.shape[0]), Math.max(bitsFor(k.shape[0]), LEAST_PLACE_BITS)];
  const room = channels.filter((at) => at < logSlots);
  const excess = inner.flat().length + queryBits + keyBits - (logSlots - SPARE_BITS);
  const packed = Math.max(0, Math.min(excess, queryBits, room.length));
  const beside = freePositions(inner.flat(), queryBits - packed);
  const own = Array.from({ length: keyBits }, (_, bit) => k.bits[0][bit] ?? -1 - bit);
  const places = settle(own, freePositions([...inner.flat(), ...beside], keyBits));
  // A cache has spare bits, and stays as it is if it can.
  const stays = k.bits[0].every((at, bit) => (bit < keyBits ? at === places[bit] : !beside.includes(at)));
  const keys =
    stays && k.bits[0].length >= keyBits && sameBits(k, { ...k, bits: [k.bits[0], ...inner] }) ? k.bits[0] : places;
  const queries = [...beside, ...freePositions([...inner.flat(), ...beside, ...keys], packed, logSlots)];

  const shape: Shape = [...q.shape.slice(0, -1), k.shape[0], q.shape.at(-1)!];
  const joint = { shape, bits: [queries, ...heads, keys, channels] };
  const [keyAxis, channelAxis] = [shape.length - 2, shape.length - 1];
  const size = Math.max(...request.scores.tops.map((top) => Math.max(top, request.scores.width - top))) / request.gain;
  const factors = [b.conform(q, [queries, ...inner]), b.conform(k, [keys, ...inner])];
  const dots = b.contract(factors, joint, channelAxis, { label: request.label, range: [-size, size], bound: size });
  // Calibration never saw the masked ones.
  b.forbidRefresh(dots.step);

  const scores = reshaped(dots, shape.slice(0, -1), dots.bits.slice(0, -1));
  const wish = { shape: scores.shape, bits: [[...beside, ...room.slice(0, packed)], ...heads, places] };
  const probabilities = b.conform(lowerSoftmax(b, scores, wish, request, dots.bits.at(-1)), [
    queries,
    ...heads,
    places,
  ]);
  const weighted = b.contract([probabilities, b.conform(v, [keys, ...inner])], joint, keyAxis, result);

  // The keys' axis goes, and takes any partial sums with it.
  const to = { shape: withAxis(shape, keyAxis, 1), bits: [...q.bits.slice(0, -1), [], channels] };
  const back = sameBits(weighted, to) ? b.settled(weighted) : b.relayout(weighted, to);
  return reshaped(back, q.shape, trimmed(q).bits);
}
