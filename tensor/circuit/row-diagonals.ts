// Attention of n queries to a cache, whose rows lie one after another with their channels in the lowest slots:
//
//   q, k and v     [token | sequence | head | channel]
//   scores         [key | sequence | head | query]         in the first n of a head's channels
//
// To each key, the queries are a matrix of n channels by n, which goes by its diagonals with baby steps and giant steps.
// Diagonal d has the channel c of query (c mod n) − d. Where that number is negative, a rotation would leave the head, so
// those entries are the diagonal's imaginary part, and are rotated by n less. Mixing is the transpose of all that.
import type { CircuitEvaluator, Stack, Target } from '../../he/evaluator.js';
import { add, dropTo, pendingFor } from '../../he/operations.js';
import { logSlotsOf, span, stagesOver } from '../packing/layout.js';
import type { PlacedStep, Step } from './step.js';
import { accumulated, liftFor, sumOfTurned } from './sums.js';

type RowStep = Extract<Step, { kind: 'queries' }>;
type Numbered<C> = Readonly<Record<number, C | undefined>>;

/** These take only the keys that sums over channels have too. There must be at least as many queries. */
export const BABY_STEPS = 4;

/** The levels that each input stands above the result. */
export const rowDepths = ({ part }: RowStep): number[] => (part === 'dots' ? [2, 1] : [2, 2]);

/** About so many key switches, for a cache of so many ciphertexts. */
export function rowSwitches({ operand }: RowStep, ciphertexts: number): number {
  const queries = 2 ** operand.bits[0].length;
  return 4 * queries + ciphertexts * (2 * BABY_STEPS + (1.5 * queries) / BABY_STEPS);
}

export class RowDiagonals<C extends Stack> {
  private readonly queries: number;
  private readonly giants: readonly number[];
  private readonly babies = span(0, BABY_STEPS);

  constructor(
    private readonly ev: CircuitEvaluator<C>,
    private readonly step: RowStep & PlacedStep,
  ) {
    this.queries = 2 ** step.operand.bits[0].length;
    this.giants = span(0, this.queries / BABY_STEPS).map((giant) => giant * BABY_STEPS);
  }

  run(first: Numbered<C>, cache: Numbered<C>): [number, C][] {
    const rows = Object.entries(cache).map(([number, c]): [number, C] => [Number(number), c!]);
    return this.step.part === 'dots' ? this.dots(first[0]!, rows) : [[0, this.mix(first, rows)]];
  }

  /** The channels beyond the first n are left with partial sums. */
  private dots(q: C, keys: readonly [number, C][]): [number, C][] {
    const { ev, step, babies, giants } = this;
    const [tokens, channels] = [step.operand.bits[0], step.operand.bits.at(-1)!];
    const pending = this.pending();
    const diagonalAt = { level: pending.level, scale: pending.scale / keys[0][1].scale };
    const masked = pendingFor(ev.params, diagonalAt);
    const queryAt = { level: masked.level, scale: q.scale * liftFor(diagonalAt.scale / q.scale) };

    const diagonalOf = (moved: C, giant: number, baby: number): C => {
      const mask = this.maskOf(giant + baby, baby, 1, { ...masked, scale: masked.scale / moved.scale });
      const picked = ev.sum({ products: [[moved, mask]] }, masked);
      return { ...ev.sumRotations(picked, stagesOver(tokens), true), ...diagonalAt };
    };
    const diagonals = ev.scope(() => {
      const moved = this.babySteps(ev.sum({ terms: [[q, 1]] }, queryAt), 1);
      return giants.map((giant) => babies.map((baby) => ev.scope(() => diagonalOf(moved[baby], giant, baby))));
    });
    const dotsOf = (k: C): C => {
      const moved = this.babySteps(dropTo(k, pending.level), 1);
      const terms = diagonals.map((row) =>
        ev.rescaledSum({ products: row.map((d, baby) => [d, moved[baby]]) }, pending),
      );
      const [within, wrapped] = ev.unpair(sumOfTurned(ev, terms, BABY_STEPS));
      const sums = add(ev, within, ev.rotate(wrapped, -this.queries));
      return { ...ev.sumRotations(sums, stagesOver(channels.slice(tokens.length)), false), scale: step.scale };
    };
    return keys.map(([number, k]) => [number, ev.scope(() => dotsOf(k))]);
  }

  /** The probabilities repeat in the channels beyond the first n. */
  private mix(probabilities: Numbered<C>, values: readonly [number, C][]): C {
    const { ev, step, giants } = this;
    const pending = this.pending();
    const level = pending.level + 1;
    const overKeys = stagesOver(step.keys.filter((at) => at < logSlotsOf(ev.params)));

    const withRows = (sums: readonly C[][], p: C, v: C): C[][] => {
      const moved = this.babySteps(ev.pair(p, ev.rotate(p, this.queries)), -1);
      const at = { level, scale: p.scale * v.scale };
      let turned = v;
      return giants.map((giant, i) => {
        if (giant > 0) turned = ev.rotate(turned, BABY_STEPS);
        return moved.map((weights, baby) => accumulated(ev, sums[i]?.[baby], [[weights, turned]], at));
      });
    };
    let sums: C[][] = [];
    for (const [number, v] of values) {
      sums = ev.scope(() => withRows(sums, dropTo(probabilities[number]!, level), dropTo(v, level)), sums);
    }
    const termOf = (row: readonly C[], giant: number): C => {
      const products = row.map((sum, baby) => {
        const diagonal = ev.sumRotations(sum, overKeys, true);
        const mask = this.maskOf(giant + baby, giant, -1, { ...pending, scale: pending.scale / diagonal.scale });
        return [diagonal, mask] as const;
      });
      return ev.rescaledSum({ products }, pending);
    };
    const terms = sums.map((row, i) => ev.scope(() => termOf(row, giants[i]), row));
    return { ...ev.realPart(sumOfTurned(ev, terms, -BABY_STEPS)), scale: step.scale };
  }

  /** Taking a pair apart doubles the scale. */
  private pending(): Target {
    return pendingFor(this.ev.params, { level: this.step.level, scale: this.step.scale / 2 });
  }

  private babySteps(c: C, direction: 1 | -1): C[] {
    return this.babies.map((baby) => (baby === 0 ? c : this.ev.rotate(c, direction * baby)));
  }

  /** Picks a diagonal from rows that are rotated by `steps`. Its imaginary part has this sign. */
  private maskOf(diagonal: number, steps: number, sign: 1 | -1, target: Target): C {
    const { ev, queries } = this;
    const width = 2 ** this.step.operand.bits[0][0];
    const partOf = (distance: number, value: number): Float64Array => {
      const slots = new Float64Array(queries * width);
      for (let channel = 0; channel < width; channel++) {
        const query = (channel % queries) - distance;
        if (query >= 0 && query < queries) slots[(query * width + channel - steps) & (slots.length - 1)] = value;
      }
      return slots;
    };
    return ev.scope(() =>
      ev.pair(
        ev.encode(() => partOf(diagonal, 1), target, 1),
        ev.encode(() => partOf(diagonal - queries, sign), target, 1),
      ),
    );
  }
}
