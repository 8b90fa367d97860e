// Attention by the diagonals of the scores, for tokens that lie side by side in the lowest slots:
//
//   q, k and v     [channel | head | sequence | token]
//   scores         [place | head | sequence | token]
//
// A ciphertext of scores has P places, and a text of T tokens takes m = T / P such ciphertexts. In the j-th, place p of
// token t has the key t − p·m + j, all round. Rotations wrap around the channels, so as in the matrix product of Jiang,
// Kim, Lauter and Song (CCS 2018) the keys are first skewed, and no product is then summed by rotations:
//
//   skewed           k'[c][t] = k[c][t − c·m]
//   shift r·m + j    k'[p + r][t + r·m + j] = k[p + r][t − p·m + j]        r channels on, and as many tokens as its number
//   scores j         Σ_r q[p + r][t] · shift r·m + j
//
// Mixing is the transpose of that, with the same shifts of the values. So the probabilities spend only one level.
// Channels that lie in different ciphertexts travel in pairs, as the real and imaginary parts of one.
import type { CircuitEvaluator, RotationStages, Stack, Target } from '../../he/evaluator.js';
import type { RealMatrix } from '../../he/linear/matrix.js';
import { add, dropTo, pendingFor } from '../../he/operations.js';
import { primeAt } from '../../he/params.js';
import { lazy } from '../../support/lazy.js';
import { ascending, bitsFor, ciphertextsOf, logSlotsOf, scatter, span } from '../packing/layout.js';
import { stagesOver, type Layout } from '../packing/layout.js';
import type { PlacedStep, Step } from './step.js';
import { accumulated, liftFor, sumOfTurned } from './sums.js';

type DiagonalStep = Extract<Step, { kind: 'scores' | 'mix' }>;
type Of<Kind> = PlacedStep & { kind: Kind };
type Numbered<C> = Readonly<Record<number, C | undefined>>;

/** So many shifts start from one pair of rotations, and each takes a key of its own. */
const SHIFTS_TOGETHER = 8;
/** The skew of more places would take half a gigabyte to keep encoded. */
const MOST_KEPT_PLACES = 32;

export interface DiagonalFrame {
  readonly tokens: number;
  /** Tokens times sequences. */
  readonly rows: number;
  /** The slots of one place. */
  readonly lanes: number;
  /** The position of each bit of a place. */
  readonly places: readonly number[];
  /** P and m above. */
  readonly placesEach: number;
  readonly stride: number;
  /** The values of r above: the fewer of a ciphertext's places and its channels. */
  readonly turns: number;
  /** What the heads and the channels add to a ciphertext's number. */
  readonly heads: readonly number[];
  readonly channels: readonly number[];
  /** The sums over the channels or the places that the turns do not reach. */
  readonly overChannels: RotationStages;
  readonly overPlaces: RotationStages;
}

/** For q, k and v in this layout. */
export function diagonalFrameOf(logSlots: number, { shape, bits }: Layout): DiagonalFrame {
  const [tokens, sequences] = shape;
  const below = bits.slice(0, -1).flat().length;
  const places = span(below, bitsFor(tokens));
  const [placeBits, channelBits] = [places, bits[3]].map((positions) => positions.filter((at) => at < logSlots));
  const numbersOf = (axis: number): number[] => ciphertextsOf(logSlots, { shape: [shape[axis]], bits: [bits[axis]] });
  const turnBits = Math.min(placeBits.length, channelBits.length);
  return {
    tokens,
    rows: tokens * sequences,
    lanes: 2 ** Math.min(below, logSlots),
    places,
    placesEach: 2 ** placeBits.length,
    stride: tokens / 2 ** placeBits.length,
    turns: 2 ** turnBits,
    heads: numbersOf(2),
    channels: numbersOf(3),
    overChannels: stagesOver(channelBits.slice(turnBits)),
    overPlaces: stagesOver(placeBits.slice(turnBits)),
  };
}

/** The key in a place of a token's scores. */
export function keyAt(tokens: number, placesEach: number, token: number, place: number): number {
  const stride = tokens / placesEach;
  return (token - (place % placesEach) * stride + Math.floor(place / placesEach)) & (tokens - 1);
}

/** The levels that each input stands above the result. Keys and values take the skew, a shift and the product. */
export function diagonalDepths(logSlots: number, step: DiagonalStep): number[] {
  const shifted = diagonalFrameOf(logSlots, step.operand).placesEach > 1 ? 3 : 2;
  if (step.kind === 'mix') return [1, shifted];
  const masking = step.floor === undefined ? 0 : 1;
  return [1, shifted, 1].map((depth) => depth + masking);
}

/** About so many key switches. */
export function diagonalSwitches(logSlots: number, { operand }: DiagonalStep): number {
  const { placesEach, stride, turns, heads, channels } = diagonalFrameOf(logSlots, operand);
  const each = 3 * Math.sqrt(placesEach) + turns * (1 + stride * (1 + 1 / SHIFTS_TOGETHER));
  return heads.length * (Math.ceil(channels.length / 2) * each + 2 * stride);
}

function skewOf({ tokens, lanes, placesEach, stride }: DiagonalFrame): RealMatrix {
  const triples = new Map<number, number[]>();
  for (const place of span(0, placesEach)) {
    for (const token of span(0, tokens)) {
      const offset = ((token - place * stride) & (tokens - 1)) - token;
      (triples.get(offset) ?? triples.set(offset, []).get(offset)!).push(0, 0, place * lanes + token);
    }
  }
  const copies = span(bitsFor(tokens), bitsFor(lanes / tokens));
  return {
    name: placesEach <= MOST_KEPT_PLACES ? `skew of ${tokens} tokens in ${lanes} lanes` : undefined,
    period: placesEach * lanes,
    offsets: ascending(triples.keys()),
    maxBabySteps: SHIFTS_TOGETHER,
    entries: { rule: 'sparse', triples, tensors: [undefined], copies },
  };
}

export class Diagonals<C extends Stack> {
  private readonly logSlots: number;
  private readonly frame: DiagonalFrame;
  private readonly paired: boolean;

  constructor(
    private readonly ev: CircuitEvaluator<C>,
    operand: Layout,
  ) {
    this.logSlots = logSlotsOf(ev.params);
    this.frame = diagonalFrameOf(this.logSlots, operand);
    this.paired = this.frame.channels.length > 1;
  }

  /** The mask is one ciphertext, laid out as the first of the scores. */
  scores(step: Of<'scores'>, q: Numbered<C>, k: Numbered<C>, mask: C): [number, C][] {
    const { ev, frame } = this;
    const { floor } = step;
    const unmasked = { level: step.level + (floor === undefined ? 0 : 1), scale: step.scale };
    const maskAt = floor === undefined ? unmasked : { ...unmasked, scale: primeAt(ev.params, unmasked.level) };
    const bias = lazy(() => step.bias?.read());

    const offsetsOf = (head: number, j: number): Float64Array => {
      const { tokens, rows, lanes, placesEach } = frame;
      const [heads, distances] = step.bias?.shape ?? [0, 0];
      const offsets = new Float64Array(heads > 0 ? lanes * placesEach : lanes);
      for (let slot = 0; slot < offsets.length; slot++) {
        const h = Math.floor((head * lanes + (slot % lanes)) / rows);
        const token = slot % tokens;
        const ahead = keyAt(tokens, placesEach, token, j * placesEach + Math.floor(slot / lanes)) - token;
        offsets[slot] = step.offsets[h] - (floor ?? 0) + (h < heads ? bias()![h * distances + tokens - 1 + ahead] : 0);
      }
      return offsets;
    };
    const masked = (score: C, offsets: () => Float64Array, seen: C): C => {
      const shifted = add(ev, score, ev.encode(offsets, unmasked, 1));
      if (floor === undefined) return add(ev, shifted, seen);
      const sum = { products: [[shifted, seen] as const], constant: floor };
      return { ...ev.rescaledSum(sum, pendingFor(ev.params, step)), scale: step.scale };
    };
    const ofHead = (head: number): C[] => {
      const dots = ev.scope(() => this.dots(head, q, k, { ...unmasked, scale: step.scale * step.gain }));
      const masks = this.shifts([mask], frame.stride, maskAt);
      return dots.map((dot, j) => {
        const [seen] = masks.next().value as C[];
        return ev.scope(() => masked({ ...dot, scale: step.scale }, () => offsetsOf(head, j), seen), [dot, seen]);
      });
    };
    return frame.heads.flatMap((head) =>
      ev.scope(() => ofHead(head)).map((scores, j): [number, C] => [this.numberOf(head, j), scores]),
    );
  }

  /** Σ probability · value, in the layout of the values. */
  mix(step: Of<'mix'>, probabilities: Numbered<C>, v: Numbered<C>): [number, C][] {
    const { ev, frame, paired } = this;
    const { stride, turns, lanes } = frame;
    // Unpairing doubles the scale.
    const mixed = { level: step.level, scale: step.scale / (paired ? 2 : 1) };
    const pending = pendingFor(ev.params, mixed);
    const valueAt = { level: pending.level, scale: pending.scale / probabilities[0]!.scale };

    const termsOf = (head: number): C[][] => {
      const values = ev.scope(() => this.skewed(head, v, valueAt.level + 1));
      const shifts = this.shifts(values, turns * stride, valueAt);
      return span(0, turns).map(() => {
        let sums: C[] = [];
        for (const j of span(0, stride)) {
          const shifted = shifts.next().value as C[];
          const weight = probabilities[this.numberOf(head, j)]!;
          const added = (value: C, i: number): C => accumulated(ev, sums[i], [[weight, value]], pending);
          sums = ev.scope(() => shifted.map(added), [sums, shifted]);
        }
        return ev.scope(() => sums.map((sum) => ({ ...ev.rescale(sum), ...mixed })), sums);
      });
    };
    const ofHead = (head: number): C[] => {
      const terms = ev.scope(() => termsOf(head));
      const turnsOf = (channel: number): C[] => terms.map((own) => own[channel]);
      const sums = terms[0].map((_, i) =>
        ev.sumRotations(sumOfTurned(ev, turnsOf(i), -lanes), frame.overPlaces, false),
      );
      return paired ? sums.flatMap((sum) => ev.unpair(sum)).slice(0, frame.channels.length) : sums;
    };
    return frame.heads.flatMap((head) =>
      ev.scope(() => ofHead(head)).map((sum, i): [number, C] => [head | frame.channels[i], sum]),
    );
  }

  /** q · k for each ciphertext of one head's scores. */
  private dots(head: number, q: Numbered<C>, k: Numbered<C>, target: Target): C[] {
    const { ev, frame, paired } = this;
    const { stride, turns, lanes } = frame;
    // A real part doubles the scale.
    const pending = pendingFor(ev.params, { level: target.level, scale: target.scale / (paired ? 2 : 1) });
    const { level } = pending;
    const lift = liftFor(pending.scale / (q[0]!.scale * k[0]!.scale));
    const queryAt = { level, scale: q[0]!.scale * lift };
    const keys = ev.scope(() => this.skewed(head, k, level + 1));
    const shifts = this.shifts(keys, turns * stride, { level, scale: pending.scale / queryAt.scale });

    let queries = ev.scope(() => this.channelsOf(head, q, queryAt, -1));
    const sums: C[] = [];
    for (const turn of span(0, turns)) {
      if (turn > 0) queries = ev.scope(() => queries.map((query) => ev.rotate(query, lanes)), queries);
      for (const j of span(0, stride)) {
        const shifted = shifts.next().value as C[];
        const products = queries.map((query, i) => [query, shifted[i]] as const);
        sums[j] = ev.scope(() => accumulated(ev, sums[j], products, pending), [sums[j], shifted]);
      }
    }
    const finished = (sum: C): C => {
      const dot = ev.sumRotations(sum, frame.overChannels, true);
      return paired ? ev.realPart(dot) : dot;
    };
    return sums.map((sum) => ev.scope(() => finished(sum), sum));
  }

  private numberOf(head: number, j: number): number {
    return head | (scatter(this.frame.places, j * this.frame.placesEach) >> this.logSlots);
  }

  /** A head's ciphertexts, in pairs if it has several. With a `sign` of −1 those are conjugated. */
  private channelsOf(head: number, x: Numbered<C>, target: Target, sign: 1 | -1 = 1): C[] {
    const { ev } = this;
    const own = this.frame.channels.map((channel) => x[head | channel]!);
    const times = (c: C, factor: number): C => ev.sum({ terms: [[c, factor]] }, target);
    if (!this.paired) return [times(own[0], 1)];
    const pairOf = (first: C, second?: C): C => ev.pair(times(first, 1), times(second ?? first, second ? sign : 0));
    return span(0, Math.ceil(own.length / 2)).map((i) => ev.scope(() => pairOf(own[2 * i], own[2 * i + 1])));
  }

  private skewed(head: number, x: Numbered<C>, level: number): C[] {
    const { ev, frame } = this;
    const { scale } = x[0]!;
    if (frame.placesEach === 1) return this.channelsOf(head, x, { level, scale });
    const skew = skewOf(frame);
    const channels = this.channelsOf(head, x, { level: level + 1, scale });
    return channels.map((c) => ev.scope(() => ev.multiplyMatrices([[skew, c]], { level, scale }), c));
  }

  /**
   * The first `count` shifts of each input, in one level. A rotation takes some tokens out of their sequence, and a mask
   * puts those of a second one in their place. The caller's scope owns each result, and any input that it owns is freed.
   */
  private *shifts(inputs: readonly C[], count: number, target: Target): Generator<C[], void> {
    const { ev } = this;
    const { tokens, lanes, stride } = this.frame;
    const pending = pendingFor(ev.params, target);
    const distanceOf = (shift: number): number => Math.floor(shift / stride) * lanes + shift;
    const withChange = (c: C): C[] => {
      const terms = [[ev.rotate(c, -tokens), 1] as const, [c, -1] as const];
      return [c, ev.sum({ terms }, c)];
    };
    const maskOf = (first: number, further: number): C => {
      const wrapped = (): Float64Array => new Float64Array(tokens).fill(1).fill(0, further, tokens - first);
      return ev.encode(wrapped, { level: pending.level, scale: pending.scale / inputs[0].scale }, 1);
    };
    const shifted = ([ahead, change]: C[], mask: C, further: number): C => {
      const sum = ev.sum({ products: [[change, mask]], terms: [[ahead, 1]] }, pending);
      return { ...ev.sumRotations(sum, further > 0 ? [[distanceOf(further)]] : [], true), scale: target.scale };
    };

    let rotated = inputs.map((c) => ev.scope(() => withChange(dropTo(c, pending.level))));
    for (let first = 0; first < count; first += SHIFTS_TOGETHER) {
      if (first > 0) {
        const distance = distanceOf(first) - distanceOf(first - SHIFTS_TOGETHER);
        rotated = ev.scope(() => rotated.map((both) => both.map((c) => ev.rotate(c, distance))), rotated);
      }
      for (const further of span(0, Math.min(SHIFTS_TOGETHER, count - first))) {
        yield ev.scope(() => {
          const mask = maskOf(first, further);
          return rotated.map((both) => ev.scope(() => shifted(both, mask, further)));
        });
      }
    }
  }
}
