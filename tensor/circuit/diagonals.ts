// Attention by the diagonals of the scores, for tokens that lie side by side in the lowest slots:
//
//   q, k and v     [channel | head | sequence | token]
//   scores         [place | head | sequence | token]        place j of a token has the key j tokens on, all round
//
// The sum over a head's channels wraps around, and the places end where a softmax wants them. Place j is a baby step b,
// which chooses the slot, and a giant step g, which chooses the ciphertext. Keys and values are shifted by the baby steps
// only, and the queries by the giant ones (as in ARION), so few values are held at once however long a text is:
//
//   q[u + g] · k[u + b]  is the score of query u + g, and is shifted back with the rest of its ciphertext.
import type { CircuitEvaluator, RotationStages, Stack, Target } from '../../he/evaluator.js';
import { dropTo, pendingFor, reinterpret } from '../../he/operations.js';
import { primeAt } from '../../he/params.js';
import { lazy } from '../../support/lazy.js';
import { bitsFor, ciphertextsOf, logSlotsOf, scatter, span, stagesOver, type Layout } from '../packing/layout.js';
import type { PlacedStep, Step } from './step.js';

type DiagonalStep = Extract<Step, { kind: 'scores' | 'mix' }>;
type Of<Kind> = PlacedStep & { kind: Kind };
type Numbered<C> = Readonly<Record<number, C | undefined>>;

/** The shifted keys are at so much higher a scale, which keeps the rounding of their products small. */
const KEY_GAIN = 2 ** 8;

export interface DiagonalFrame {
  readonly tokens: number;
  /** Tokens times sequences. */
  readonly rows: number;
  /** The slots of one place. */
  readonly lanes: number;
  /** The position of each bit of a place. */
  readonly places: readonly number[];
  readonly babies: readonly number[];
  readonly giants: readonly number[];
  /** What the heads and the channels add to a ciphertext's number. */
  readonly heads: readonly number[];
  readonly channels: readonly number[];
  readonly overChannels: RotationStages;
  readonly overBabies: RotationStages;
}

/** For q, k and v in this layout. */
export function diagonalFrameOf(logSlots: number, { shape, bits }: Layout): DiagonalFrame {
  const [tokens, sequences] = shape;
  const below = bits.slice(0, -1).flat().length;
  const places = span(below, bitsFor(tokens));
  const inSlots = (positions: readonly number[]): number[] => positions.filter((at) => at < logSlots);
  const numbersOf = (axis: number): number[] => ciphertextsOf(logSlots, { shape: [shape[axis]], bits: [bits[axis]] });
  const babies = span(0, 2 ** inSlots(places).length);
  return {
    tokens,
    rows: tokens * sequences,
    lanes: 2 ** Math.min(below, logSlots),
    places,
    babies,
    giants: span(0, tokens / babies.length).map((giant) => giant * babies.length),
    heads: numbersOf(2),
    channels: numbersOf(3),
    overChannels: stagesOver(inSlots(bits[3])),
    overBabies: stagesOver(inSlots(places)),
  };
}

/** A shift back takes a level. */
const levelsBack = ({ giants }: DiagonalFrame): number => (giants.length > 1 ? 1 : 0);

/** Scores take a shift, the product and the mask. Mixing takes a shift and the product. */
export function diagonalDepth(logSlots: number, { kind, operand }: DiagonalStep): number {
  return (kind === 'scores' ? 3 : 2) + levelsBack(diagonalFrameOf(logSlots, operand));
}

/** About so many key switches, where a stage of rotations counts as `stage`. */
export function diagonalSwitches(logSlots: number, { kind, operand }: DiagonalStep, stage: number): number {
  const { tokens, babies, giants, heads, channels, overChannels, overBabies } = diagonalFrameOf(logSlots, operand);
  const shifts = 2.5 * channels.length * (babies.length + giants.length - 2);
  const eachPlace = 1 + stage * (kind === 'scores' ? overChannels : overBabies).length;
  return heads.length * (shifts + tokens * eachPlace);
}

/** A ciphertext that is rotated by some tokens, and the same for those that the rotation took out of their sequence. */
interface Rotated<C> {
  readonly by: number;
  readonly ahead: C;
  readonly wrapped?: C;
}

export class Diagonals<C extends Stack> {
  private readonly logSlots: number;
  private readonly frame: DiagonalFrame;

  constructor(
    private readonly ev: CircuitEvaluator<C>,
    operand: Layout,
  ) {
    this.logSlots = logSlotsOf(ev.params);
    this.frame = diagonalFrameOf(this.logSlots, operand);
  }

  /** The mask is one ciphertext. At baby step b and token u it says whether token u + b is seen. */
  scores(step: Of<'scores'>, q: Numbered<C>, k: Numbered<C>, mask: C): [number, C][] {
    const { ev, frame } = this;
    const { params } = ev;
    const packed = { level: step.level + levelsBack(frame), scale: step.scale };
    const pending = pendingFor(params, packed);
    const level = pending.level + 1;
    const [queryScale, givenScale] = [q, k].map((value) => value[0]!.scale);
    const prime = primeAt(params, level);
    const keyScale = Math.min(KEY_GAIN * givenScale, (step.scale * step.gain * prime) / queryScale);
    const dot = { level, scale: queryScale * keyScale };
    const seenAt = { level: pending.level, scale: (pending.scale * step.gain * prime) / dot.scale };
    const seen = frame.babies.map((baby) => this.select({ by: 0, ahead: dropTo(mask, level) }, seenAt, baby));
    const bias = lazy(() => step.bias?.read());

    const offsetsOf = (head: number, giant: number, baby: number): Float64Array => {
      const { tokens, rows, lanes } = frame;
      const [heads, distances] = step.bias?.shape ?? [0, 0];
      const offsets = new Float64Array(lanes);
      for (let slot = 0; slot < lanes; slot++) {
        const h = Math.floor((head * params.slots + slot) / rows);
        const ahead = ((slot + baby) % tokens) - ((slot + giant) % tokens);
        offsets[slot] = step.offsets[h] - step.floor + (h < heads ? bias()![h * distances + tokens - 1 + ahead] : 0);
      }
      return offsets;
    };
    const ofGiant = (head: number, giant: number, keys: readonly C[][]): C => {
      const queries = frame.channels.map((channel) =>
        this.shift(q[head | channel]!, giant, { level, scale: queryScale }),
      );
      const diagonal = (baby: number): C => {
        const products = queries.map((query, i) => [query, keys[i][baby]] as const);
        const score = reinterpret(ev.sumRotations(ev.sum({ products }, dot), frame.overChannels, true), step.gain);
        const offsets = ev.encode(() => offsetsOf(head, giant, baby), score, 1);
        return ev.sum({ terms: [score, offsets].map((term) => [term, 1] as const) }, score);
      };
      const products = frame.babies.map((baby) => [ev.scope(() => diagonal(baby)), seen[baby]] as const);
      return this.shiftBack({ ...ev.rescaledSum({ products, constant: step.floor }, pending), ...packed }, giant, step);
    };
    return frame.heads.flatMap((head) =>
      ev.scope(() => {
        const keys = frame.channels.map((channel) => this.babySteps(k[head | channel]!, { level, scale: keyScale }));
        return frame.giants.map((giant): [number, C] => [
          this.numberOf(head, giant),
          ev.scope(() => ofGiant(head, giant, keys)),
        ]);
      }),
    );
  }

  /** Σ probability · value, in the layout of the values. */
  mix(step: Of<'mix'>, probabilities: Numbered<C>, v: Numbered<C>): [number, C][] {
    const { ev, frame } = this;
    const mixed = { level: step.level + levelsBack(frame), scale: step.scale };
    const pending = pendingFor(ev.params, mixed);
    const { level } = pending;
    const { scale } = v[0]!;
    const ofGiant = (head: number, giant: number, values: readonly C[][]): C[] => {
      const rotated = this.rotated(dropTo(probabilities[this.numberOf(head, giant)]!, level + 1), giant);
      const at = { level, scale: pending.scale / scale };
      const weights = frame.babies.map((baby) => this.select(rotated, at, baby, frame.overBabies));
      const sumOf = (shifted: readonly C[]): C => {
        const products = weights.map((weight, baby) => [weight, shifted[baby]] as const);
        return this.shiftBack({ ...ev.rescaledSum({ products }, pending), ...mixed }, giant, step);
      };
      return values.map((shifted) => ev.scope(() => sumOf(shifted)));
    };
    const ofHead = (head: number): C[] => {
      const values = frame.channels.map((channel) => this.babySteps(v[head | channel]!, { level, scale }));
      let sums = ev.scope(() => ofGiant(head, 0, values));
      const added = (term: C, i: number): C => ev.sum({ terms: [term, sums[i]].map((c) => [c, 1] as const) }, term);
      for (const giant of frame.giants.slice(1)) sums = ev.scope(() => ofGiant(head, giant, values).map(added), sums);
      return sums;
    };
    return frame.heads.flatMap((head) =>
      ev.scope(() => ofHead(head)).map((sum, i): [number, C] => [head | frame.channels[i], sum]),
    );
  }

  private numberOf(head: number, giant: number): number {
    return head | (scatter(this.frame.places, giant) >> this.logSlots);
  }

  /** By powers of two, so that few keys serve every distance. `c` is rotated by `done` already. */
  private rotated(c: C, by: number, done = 0): Rotated<C> {
    const { ev, frame } = this;
    const powers = span(0, bitsFor(frame.tokens)).map((bit) => (by - done) & (1 << bit));
    const ahead = ev.scope(() => powers.filter(Boolean).reduce((held, power) => ev.rotate(held, power), c));
    return { by, ahead, wrapped: by > 0 ? ev.rotate(ahead, -frame.tokens) : undefined };
  }

  /** Ends a shift, in one level. With `baby` it keeps only that place, which `stages` may then copy to the others. */
  private select({ by, ahead, wrapped }: Rotated<C>, target: Target, baby?: number, stages: RotationStages = []): C {
    const { ev } = this;
    const { tokens, lanes, babies } = this.frame;
    const pending = pendingFor(ev.params, target);
    const maskOf = (first: number, end: number): Float64Array => {
      const slots = new Float64Array(baby === undefined ? tokens : lanes * babies.length);
      const [from, to] = baby === undefined ? [0, tokens] : [baby * lanes, (baby + 1) * lanes];
      for (let start = from; start < to; start += tokens) slots.fill(1, start + first, start + end);
      return slots;
    };
    const masked = (c: C, first: number, end: number): readonly [C, C] => [
      c,
      ev.encode(() => maskOf(first, end), { level: pending.level, scale: pending.scale / c.scale }, 1),
    ];
    return ev.scope(() => {
      const products = [masked(ahead, 0, tokens - by), ...(wrapped ? [masked(wrapped, tokens - by, tokens)] : [])];
      return { ...ev.sumRotations(ev.sum({ products }, pending), stages, true), scale: target.scale };
    });
  }

  /** Each token takes the value of the one `by` places on, all round its sequence. By none, the scale must stay. */
  private shift(c: C, by: number, target: Target): C {
    if (by === 0) return dropTo(c, target.level);
    return this.ev.scope(() => this.select(this.rotated(dropTo(c, target.level + 1), by), target));
  }

  private shiftBack(c: C, giant: number, { level, scale }: Target): C {
    const { tokens } = this.frame;
    return this.shift(c, (tokens - giant) % tokens, { level, scale });
  }

  private babySteps(c: C, target: Target): C[] {
    return this.ev.scope(() => {
      let last: Rotated<C> = { by: 0, ahead: dropTo(c, target.level + 1) };
      return this.frame.babies.map((baby) => {
        last = this.rotated(last.ahead, baby, last.by);
        return this.select(last, target);
      });
    });
  }
}
