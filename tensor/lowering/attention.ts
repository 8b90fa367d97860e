// Attention as steps.
//
// Keys lie one after another, so a query that repeats meets them all in one product, and rotations sum each head's
// channels. That leaves the channels' slots free. Several queries then take turns, one product each, and their scores
// share those slots, so that one softmax serves them all:
//
//   q · k        key 0: h0 h0 h1 h1   key 1: h0 h0 h1 h1      two heads of two channels
//   scores       key 0: s· ·· s· ··   key 1: s· ·· s· ··      of one query
//   packed       key 0: s0 s1 s0 s1   key 1: s0 s1 s0 s1      of queries 0 and 1
//
// Further queries lie side by side below the keys, which move up to make room. A single query's scores
// take the free slots themselves, once they would need a larger bootstrap.
import { BABY_STEPS } from '../circuit/row-diagonals.js';
import { bitsFor, freePositions, rowMajor, sameBits, trimmed, type Layout } from '../packing/layout.js';
import { denseLayout, settle } from '../packing/relayout.js';
import { withAxis, type Shape } from '../shape.js';
import { reshaped, type Builder, type Purpose, type Value } from './builder.js';
import { placedScores, probabilitiesOf, type SoftmaxNeeds } from './softmax.js';

/** Shorter rows are padded to 2^4 places, so that the first tokens share their plans, matrices and keys. */
export const LEAST_PLACE_BITS = 4;
/** Scores that fill at most a quarter of the slots take a bootstrap with fewer levels. */
const SPARE_BITS = 2;

/** Moves the padding of the last ciphertext too, so that the next tokens find the matrices encoded. */
function moveWithPadding(b: Builder, x: Value, bits: Value['bits'], placesEach: number): Value {
  if (sameBits(x, { ...x, bits })) return x;
  const shape = withAxis(x.shape, x.shape.length - 1, placesEach * Math.ceil(x.shape.at(-1)! / placesEach));
  return reshaped(b.move(reshaped(x, shape, x.bits), { shape, bits }), x.shape, bits);
}

/**
 * The softmax in a layout with no free slot between its scores. Those slots hold copies, so the way there has few
 * diagonals. The way back has none to start from, and so moves the places and the rows one after the other. Ciphertexts
 * meet in the `room` that the rows leave, and part only in the last move, so the moves between take one for several.
 */
function denseProbabilities(b: Builder, dots: Value, wish: Layout, room: number[], request: SoftmaxNeeds): Value {
  const rows = wish.bits.slice(0, -1);
  const apart = wish.bits.at(-1)!;
  const inSlots = apart.filter((at) => at < b.logSlots);
  const shared = room.filter((at) => at >= rows.flat().length);
  const places = [...inSlots, ...shared, ...apart.slice(inSlots.length)].slice(0, apart.length);
  const met = { shape: wish.shape, bits: [...rows, places] };
  const scores = placedScores(
    b,
    reshaped(dots, wish.shape, dots.bits.slice(0, -1)),
    met,
    request,
    dots.bits.at(-1),
    met,
  );
  const placesEach = 2 ** inSlots.length;
  const { bits } = denseLayout(scores, scores.shape.length - 1);
  const dense = moveWithPadding(b, scores, bits, placesEach);
  b.forbidRefresh(dense.step);
  const halfway = moveWithPadding(b, probabilitiesOf(b, dense, request), [...bits.slice(0, -1), places], placesEach);
  return moveWithPadding(b, halfway, wish.bits, placesEach);
}

/** For queries whose scores all share the channels' slots, and a cache as it lies: see row-diagonals.ts. */
function attentionByDiagonals(
  b: Builder,
  [q, k, v]: readonly Value[],
  wish: Layout,
  request: SoftmaxNeeds,
  [dotted, mixed]: readonly Purpose[],
): Value {
  const operand = { shape: q.shape, bits: q.bits };
  const [keys] = k.bits;
  const rows = { shape: wish.shape, bits: [...wish.bits.slice(0, -1), keys] };
  const partial = q.bits.at(-1)!.slice(q.bits[0].length);
  const summing = { shape: [...rows.shape, 1], bits: [...rows.bits, partial] };
  const dots = b.push({ kind: 'queries', part: 'dots', operand, keys }, [q, k], summing, dotted);
  const placed = placedScores(b, reshaped(dots, rows.shape, rows.bits), wish, request, partial);
  const inputs = [probabilitiesOf(b, placed, request), v];
  return b.push({ kind: 'queries', part: 'mix', operand, keys }, inputs, operand, b.encodable(v, mixed, 1));
}

/** `byDiagonals` allows a kind of step that stored programs do not have. */
export function lowerAttention(
  b: Builder,
  [q, k, v]: readonly Value[],
  request: SoftmaxNeeds,
  result: Purpose,
  byDiagonals = false,
): Value {
  const { logSlots } = b;
  const inner = q.bits.slice(1);
  const heads = inner.slice(0, -1);
  const channels = inner.at(-1)!;
  const queryBits = bitsFor(q.shape[0]);
  const keyBits = Math.max(bitsFor(k.shape[0]), LEAST_PLACE_BITS);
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
  const keyAxis = shape.length - 2;
  const channelAxis = shape.length - 1;
  const size = Math.max(...request.scores.tops.map((top) => Math.max(top, request.scores.width - top))) / request.gain;
  // Calibration never saw the masked ones.
  const dotted = { label: request.label, range: [-size, size], bound: size, refreshable: false } as const;
  const wish = { shape: shape.slice(0, -1), bits: [[...beside, ...room.slice(0, packed)], ...heads, places] };
  const inOneCiphertext = sameBits(q, rowMajor(q.shape)) && q.bits.flat().length <= logSlots;
  const allPacked = packed === queryBits && 2 ** packed >= BABY_STEPS;
  if (byDiagonals && allPacked && inOneCiphertext && keys === k.bits[0] && sameBits(k, v)) {
    return attentionByDiagonals(b, [q, k, v], wish, request, [dotted, result]);
  }

  const factors = [b.conform(q, [queries, ...inner]), b.conform(k, [keys, ...inner])];
  const dots = b.contract(factors, joint, channelAxis, dotted);
  b.forbidRefresh(dots.step);

  const scores = reshaped(dots, shape.slice(0, -1), dots.bits.slice(0, -1));
  // A larger bootstrap would need the level that the move takes.
  const dense = queryBits === 0 && excess > 0 && excess <= room.length;
  const normalized = dense
    ? denseProbabilities(b, dots, wish, room, request)
    : probabilitiesOf(b, placedScores(b, scores, wish, request, dots.bits.at(-1)), request);
  const probabilities = b.conform(normalized, [queries, ...heads, places]);
  const weighted = b.contract([probabilities, b.conform(v, [keys, ...inner])], joint, keyAxis, result);

  // The keys' axis goes, and takes any partial sums with it.
  const to = { shape: withAxis(shape, keyAxis, 1), bits: [...q.bits.slice(0, -1), [], channels] };
  const back = sameBits(weighted, to) ? b.settled(weighted) : b.relayout(weighted, to);
  return reshaped(back, q.shape, trimmed(q).bits);
}
