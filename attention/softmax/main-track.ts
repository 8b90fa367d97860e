// The main track (the paper's "main thread"): the steps that touch every ciphertext.
import { refreshPrecisely } from '../../he/bootstrap/refresh.js';
import { sharedSize } from '../../he/bootstrap/shared-keys.js';
import type { Stack, CircuitEvaluator } from '../../he/evaluator.js';
import { summingStages } from '../../he/linear/rotations.js';
import { add, affine, dropTo, multiply, product, squareTimes } from '../../he/operations.js';
import { primeAt } from '../../he/params.js';
import { evaluatePolynomial, polynomialDepth } from '../../he/polynomial/chebyshev.js';
import { evaluateNested } from '../../he/polynomial/nested.js';
import type { Observer } from '../../jobs/program.js';
import { packGuest, packHost } from './folding.js';
import { laneRows, needsMask, rowLengths, type RowLayout } from './packing.js';
import { inputGain, type Plan, type Round } from './plan.js';

export type SoftmaxStage = 'exponential' | 'squarings' | 'sums' | 'roots' | 'bootstraps';

/** Σ over stacks and their items of what `term` gives, which must have one item. */
export function sumOverStacks<C extends Stack>(ev: CircuitEvaluator<C>, count: number, term: (stack: number) => C): C {
  let total = ev.scope(() => term(0));
  for (let i = 1; i < count; i++) total = ev.scope(() => add(ev, total, term(i)), total);
  return total;
}

export class MainTrack<C extends Stack> {
  /** Present when a mask is applied. */
  private readonly lengths?: Int32Array;

  constructor(
    private readonly ev: CircuitEvaluator<C>,
    private readonly plan: Plan,
    private readonly layout: RowLayout,
    private readonly observer: Observer<SoftmaxStage>,
  ) {
    if (needsMask(ev.params.slots, layout)) this.lengths = rowLengths(layout);
  }

  /** y0 = mask · exp(x / 2^k), up to a public factor. */
  exponential(scores: C[], center: number): C[] {
    const { ev, plan } = this;
    const level = plan.inputLevel - polynomialDepth(plan.exponential.length - 1);
    const gain = inputGain(plan);
    let end = 0;
    const evaluate = (x: C): C[] => {
      const u = affine(ev, x, gain, -center * gain, plan.inputLevel);
      const y = plan.nested
        ? evaluateNested(ev, u, plan.nested)
        : evaluatePolynomial(ev, u, plan.exponential, { level, scale: ev.params.scale });
      end += x.count;
      return this.lengths ? this.masked(y, end - x.count, this.lengths) : [y];
    };
    const parts = this.observer.stage('exponential', () => scores.map((x) => ev.scope(() => evaluate(x), x)));
    return [...parts.map(([host]) => host), ...parts.flatMap((part) => part.slice(1))];
  }

  times(base: C[], factor: C | undefined, level: number): C[] {
    const scaled = (y: C): C => (factor ? multiply(this.ev, y, factor, level) : dropTo(y, level));
    return this.observer.stage('squarings', () => base.map(scaled));
  }

  carry(normalized: C[], { carry = 0, refreshProduct, refreshBase }: Round): C[] {
    const { ev } = this;
    const squared = (z: C): C => ev.scope(() => squareTimes(ev, z, carry), z);
    const { period, fewSizes } = this.layout;
    const slots = sharedSize(ev.params, period ?? Infinity, fewSizes);
    const shared = { slots, scale: ev.params.scale, sharesKeys: true };
    const refreshed = (): C[] =>
      ev.scope(() => ev.bootstrapAll(normalized, { ...refreshProduct!, ...shared }), normalized);
    const high = refreshProduct ? this.observer.stage('bootstraps', refreshed) : normalized;
    const base = this.observer.stage('squarings', () => high.map(squared));
    if (!refreshBase) return base;
    const request = {
      slots: ev.params.slots,
      level: refreshBase.level,
      range: [0, refreshBase.bound] as const,
      sharesKeys: true,
    };
    return this.observer.stage('bootstraps', () => refreshPrecisely(ev, base, request));
  }

  /** Σ_row (factor · base)^(2^probe), in every slot of the row's lane. */
  sumWithFactor(base: C[], factor: C | undefined, round: Round): C {
    const { ev } = this;
    const { probe, sumLevel } = round;
    return ev.scope(() => {
      if (!factor || !round.factorOut) {
        const normalized = factor ? this.times(base, factor, round.level) : base;
        return this.filled(this.sumOfPowers(normalized, probe, sumLevel), round);
      }
      const sum = this.sumOfPowers(base, probe, sumLevel + 1);
      const scaled = (): C => multiply(ev, sum, squareTimes(ev, dropTo(factor, sumLevel + 1 + probe), probe));
      return this.filled(this.observer.stage('sums', scaled), round);
    });
  }

  /** The last squaring is relinearized once, after the sum. */
  private sumOfPowers(wide: C[], probe: number, sumLevel: number): C {
    const { ev } = this;
    const power = (stack: number): C => {
      const y = squareTimes(ev, dropTo(wide[stack], sumLevel + probe), Math.max(0, probe - 1));
      if (probe === 0) return ev.sum({ terms: [[y, 1]], collapse: true }, y);
      return ev.sum({ products: [[y, y]], collapse: true }, { level: y.level, scale: y.scale * y.scale });
    };
    return ev.scope(() => {
      const total = this.observer.stage('squarings', () => sumOverStacks(ev, wide.length, power));
      const { lanes, period } = this.layout;
      return this.observer.stage('sums', () =>
        period ? ev.sumRotations(total, summingStages(lanes, period), probe > 0) : ev.sumSlots(total, lanes, probe > 0),
      );
    });
  }

  /**
   * The hosts of a stack of inputs, and its guests if it has any. The mask also makes up for a short row's length, or its
   * first sum would fall below the interval.
   */
  private masked(y: C, firstInput: number, lengths: Int32Array): C[] {
    const { ev, plan, layout } = this;
    const { slots } = ev.params;
    const excess = plan.nested?.excess ?? 1;
    const weights = Float64Array.from(
      lengths,
      (length) => (plan.dim / length) ** (2 ** -plan.rounds[0].probe) / excess,
    );
    const weight = (_: number, row: number): number => weights[row];
    const maskOf = (values: (input: number) => Float64Array): C =>
      ev.encode((item) => values(firstInput + item), { level: y.level, scale: primeAt(ev.params, y.level) }, y.count);
    const hosts = multiply(
      ev,
      y,
      maskOf((input) => packHost(slots, layout, input, weight)),
    );
    if (!layout.pairs?.[firstInput]) return [hosts];
    const guests = product(
      ev,
      y,
      maskOf((input) => packGuest(new Float64Array(slots), layout, input, weight)),
      y.level - 1,
    );
    return [hosts, ev.rescale(ev.rotate(guests, layout.lanes / 2))];
  }

  /** An empty row sums to zero, far outside the interval, where the root would overflow and ruin every row. */
  private filled(sum: C, { interval: [low, high] }: Round): C {
    const { ev, lengths } = this;
    if (!lengths?.includes(0)) return sum;
    const filler = (): Float64Array =>
      Float64Array.from(laneRows(this.layout), (row) => (lengths[row] === 0 ? Math.sqrt(low * high) : 0));
    return add(ev, sum, ev.encode(filler, sum, 1));
  }
}
