// Each kind of step, on an evaluator.
import { softmaxCircuit } from '../../attention/softmax/circuit.js';
import { OneTrack } from '../../attention/softmax/one-track.js';
import type { Stack, CircuitEvaluator, Sum, Target } from '../../he/evaluator.js';
import { variableOf } from '../../he/linear/plain-tensor.js';
import { summingStages } from '../../he/linear/rotations.js';
import { affine, dropTo, reinterpret } from '../../he/operations.js';
import { evaluateWithGiant, polynomialDepth, polynomialValue } from '../../he/polynomial/chebyshev.js';
import { evaluateParts, joinParts, type Parts } from '../../he/polynomial/parts.js';
import type { Observer } from '../../jobs/program.js';
import { ciphertextsOf, hasPadding, logSlotsOf, maskOf, pack, periodOf, stagesOver } from '../packing/layout.js';
import { broadcastStrides } from '../shape.js';
import { checksSize, scoreLevel, scoreSquarings } from './alarms.js';
import { bootstrapped, turningReach } from './bootstrap.js';
import { type Checks, intervalCheck, sizeCheck, sizeReach, SQUARINGS_AFTER_GIANT } from './checks.js';
import { Diagonals } from './diagonals.js';
import { RowDiagonals } from './row-diagonals.js';
import { runLinear } from './linear.js';
import {
  ERROR_LEVEL,
  errorCheck,
  farCheck,
  joined,
  nearCheck,
  steepCheck,
  steepLevel,
  steepSquarings,
} from './steep-checks.js';
import type { PlacedStep } from './step.js';

/** A value's ciphertexts by their number. One that is absent is all zero. */
export type Ciphertexts<C> = Record<number, C | undefined>;

export interface StepInput<C> {
  readonly ciphertexts: Ciphertexts<C>;
  /** The bits of a ciphertext's number that it depends on. */
  readonly mask: number;
  /** In place of the ciphertexts, for a product that joins them. */
  readonly parts?: Outcome<C>['parts'];
}

export interface Outcome<C> {
  readonly ciphertexts: Ciphertexts<C>;
  readonly checks: Checks<C>;
  /** Of a polynomial, by the number of the ciphertext. */
  readonly parts?: Record<number, Parts<C> | undefined>;
  /** The results of the steps that ran beside this one. */
  readonly beside?: readonly Ciphertexts<C>[];
}

interface PendingSum<C> {
  readonly sum: Sum<C>;
  readonly pending: Target;
}

type Of<Kind> = PlacedStep & { kind: Kind };

/** The primes are within 2^-21 of a power of two, so a chain of products stays this near to one. */
const SCALE_DRIFT = 2 ** -16;
/** An evaluator rounds each coefficient to a multiple of 1 / scale, and refuses a coarse rounding. */
const LEAST_POLYNOMIAL_SCALE = 2 ** 28;
/** A softmax is within 2^-bits, and its row's sum within this many times that. */
const ROW_SUM_SLACK = 4;

function groupBy<T>(items: readonly T[], keyOf: (item: T) => number): [number, T[]][] {
  const groups = new Map<number, T[]>();
  for (const item of items) (groups.get(keyOf(item)) ?? groups.set(keyOf(item), []).get(keyOf(item))!).push(item);
  return [...groups];
}

const entriesOf = <C>(ciphertexts: Ciphertexts<C>): [number, C][] =>
  Object.entries(ciphertexts).map(([number, c]) => [Number(number), c!]);

export class Kernels<C extends Stack> {
  private readonly logSlots: number;
  private sizeChecks = 0;

  constructor(
    private readonly ev: CircuitEvaluator<C>,
    private readonly observer: Observer,
  ) {
    this.logSlots = logSlotsOf(ev.params);
  }

  /** For `beside`, see `productsBeside`. */
  run(step: PlacedStep, inputs: readonly StepInput<C>[], beside: readonly Of<'matmul'>[] = []): Outcome<C> {
    const [{ ciphertexts }] = inputs;
    const unchecked = (stage: string, body: () => [number, C][]): Outcome<C> => {
      return { ciphertexts: Object.fromEntries(this.observer.stage(stage, body)), checks: {} };
    };
    switch (step.kind) {
      case 'input':
        throw new RangeError('An input reads no step.');
      case 'move':
      case 'matmul': {
        const stage = step.kind === 'move' ? 'moves' : 'weights';
        const [own, ...others] = this.observer.stage(stage, () => runLinear(this.ev, [step, ...beside], ciphertexts));
        return { ciphertexts: own, checks: {}, beside: others };
      }
      case 'add':
        return unchecked('products', () => this.add(step, inputs));
      case 'product':
      case 'sum':
        return unchecked('products', () => this.product(step, inputs));
      case 'scores': {
        const [, keys, mask] = inputs.map((input) => input.ciphertexts);
        return unchecked('attention', () =>
          new Diagonals(this.ev, step.operand).scores(step, ciphertexts, keys, mask[0]!),
        );
      }
      case 'mix':
        return unchecked('attention', () =>
          new Diagonals(this.ev, step.operand).mix(step, ciphertexts, inputs[1].ciphertexts),
        );
      case 'queries':
        return unchecked('attention', () => new RowDiagonals(this.ev, step).run(ciphertexts, inputs[1].ciphertexts));
      case 'polynomial':
        return this.polynomial(step, ciphertexts);
      case 'softmax':
        return this.softmax(step, ciphertexts);
    }
  }

  refresh(step: PlacedStep, ciphertexts: Ciphertexts<C>): Outcome<C> {
    const { ev, observer } = this;
    const { bound, scale } = step;
    const entries = entriesOf(ciphertexts);
    const inputs = entries.map(([, c]) => c);
    const refreshed = observer.stage('bootstraps', () => ev.scope(() => bootstrapped(ev, inputs, step)));
    const after = Object.fromEntries(entries.map(([n], i) => [n, this.snapped(refreshed[i], scale)]));
    const checked = checksSize(step) ? entries : [];
    const usual = (): Checks<C> => ({ size: checked.map(([, c]) => this.sizeCheck(c, bound)) });
    const steep = (): Checks<C> => {
      const reach = sizeReach(step.refreshStyle !== undefined) * bound;
      const near = checked.map(([n]) => nearCheck(ev, after[n], reach, this.periodOf(step)));
      const size = checked.map(([n, c]) => farCheck(ev, c, after[n], turningReach(step) * bound, this.sizeChecks++));
      return joined([...near, { size }]);
    };
    return { ciphertexts: after, checks: observer.stage('alarm', step.steep ? steep : usual) };
  }

  private add(step: Of<'add'>, inputs: readonly StepInput<C>[]): [number, C][] {
    const { ev, logSlots } = this;
    const { constant, signs } = step;
    const target = targetOf(step);
    const sumAt = (number: number): C => {
      const terms = inputs.flatMap(({ ciphertexts, mask }, i) => {
        const c = ciphertexts[number & mask];
        return c ? [[c, signs[i]] as const] : [];
      });
      if (terms.length === 0) terms.push([entriesOf(inputs[0].ciphertexts)[0][1], 0]);
      if (constant) terms.push([this.plaintext(constant, number, target), 1]);
      return ev.sum({ terms }, target);
    };
    return ciphertextsOf(logSlots, step.layout).map((number) => [number, ev.scope(() => sumAt(number))]);
  }

  private plaintext({ values, layout }: NonNullable<Of<'add'>['constant']>, number: number, target: Target): C {
    const packed = (value: (index: number) => number, filler?: number): Float64Array =>
      pack(this.logSlots, layout, number, value, filler, broadcastStrides(layout.shape, values.shape));
    const slots = (): Float64Array => {
      const all = values.read();
      return packed((index) => all[index]);
    };
    const { tensor } = values;
    const indices = (): Int32Array => Int32Array.from(packed((index) => index, -1));
    return this.ev.encode(slots, target, 1, tensor && variableOf(tensor) && { tensor, indices });
  }

  private product(step: Of<'product' | 'sum'>, inputs: readonly StepInput<C>[]): [number, C][] {
    const { ev, logSlots } = this;
    const stages = stagesOver(step.summed.filter((at) => at < logSlots));
    const kept = ~(maskOf(step.summed) >> logSlots);
    const sumOf = (numbers: number[]): C => {
      const operands = numbers.map((number) => inputs.map(({ ciphertexts, mask }) => ciphertexts[number & mask]!));
      if (step.kind === 'sum') {
        const terms = operands.map(([c]) => [c, 1] as const);
        return ev.sumRotations(ev.sum({ terms }, targetOf(step)), stages, false);
      }
      const { sum, pending } =
        step.joins === undefined ? this.usualSum(step, operands) : joinedSum(numbers, step.joins);
      return stages.length > 0 ? ev.sumRotations(ev.sum(sum, pending), stages, true) : ev.rescaledSum(sum, pending);
    };
    const joinedSum = (numbers: number[], joins: number): PendingSum<C> => {
      const polynomial = inputs[joins];
      const other = inputs[1 - joins];
      const sums = numbers.map((number) => {
        const parts = polynomial.parts![number & polynomial.mask]!;
        const level = step.level + 1 + parts.splits.length;
        const factor = this.lifted(other.ciphertexts[number & other.mask]!, parts.splits[0].remainder, step, level);
        return joinParts(ev, parts, step.level, factor);
      });
      return { sum: { products: sums.flatMap(({ sum }) => sum.products) }, pending: sums[0].pending };
    };
    const present = ciphertextsOf(logSlots, step.joint).filter((number) =>
      inputs.every(({ ciphertexts, parts, mask }) => (parts ?? ciphertexts)[number & mask]),
    );
    return groupBy(present, (number) => number & kept).map(([number, group]) => {
      return [
        number,
        this.snapped(
          ev.scope(() => sumOf(group)),
          step.scale,
        ),
      ];
    });
  }

  private usualSum(step: PlacedStep, operands: readonly C[][]): PendingSum<C> {
    const level = step.level + 1;
    const products = operands.map(([left, right]) => [this.lifted(left, right, step, level), right] as const);
    return { sum: { products }, pending: { level, scale: products[0][0].scale * products[0][1].scale } };
  }

  /** A factor is raised before the rescaling, whose noise is then that of the result's own scale. */
  private lifted(c: C, other: Target, result: Target, level: number): C {
    const { ev } = this;
    const scale = c.scale * 2 ** Math.round(Math.log2((result.scale * ev.params.scale) / (c.scale * other.scale)));
    return scale === c.scale ? c : ev.sum({ terms: [[c, 1]] }, { level, scale });
  }

  /** Padding goes in at the middle of the interval, and comes out as zero. */
  private polynomial(step: Of<'polynomial'>, input: Ciphertexts<C>): Outcome<C> {
    const { ev, observer, logSlots } = this;
    const { interval, coefficients, layout } = step;
    const depth = polynomialDepth(coefficients.length - 1);
    const gain = 4 / (interval[1] - interval[0]);
    const middle = (gain * (interval[0] + interval[1])) / 2;
    const onPadding = (c: C, number: number, value: number): C => {
      if (!hasPadding(layout)) return c;
      const plaintext = ev.encode(() => pack(logSlots, layout, number, () => 0, value), c, 1);
      return ev.sum(
        {
          terms: [
            [c, 1],
            [plaintext, 1],
          ],
        },
        c,
      );
    };
    // Large results are computed as small ones at a higher scale, which are the same integers.
    const shrink = Math.max(1, LEAST_POLYNOMIAL_SCALE / step.scale);
    const shrunk = coefficients.map((coefficient) => coefficient / shrink);
    const squarings = step.steep ? steepSquarings(depth) : SQUARINGS_AFTER_GIANT;
    const target = { level: step.level, scale: step.scale * shrink };
    const finished = (small: C, number: number): C =>
      onPadding(this.snapped(reinterpret(small, shrink), step.scale), number, -polynomialValue(coefficients, 0));
    const atOnce = (u: C, number: number): { giant: C; result?: C; parts?: Parts<C> } => {
      const [small, giant] = evaluateWithGiant(ev, u, shrunk, target);
      return { giant, result: finished(small, number) };
    };
    const inParts = (u: C, number: number): ReturnType<typeof atOnce> => {
      const { splits, last } = evaluateParts(ev, u, shrunk, target);
      const restored = splits.map(({ remainder, giant }, i) => {
        return { giant, remainder: i === 0 ? finished(remainder, number) : reinterpret(remainder, shrink) };
      });
      const parts = { splits: restored, last: reinterpret(last, shrink) };
      const [{ giant }] = splits;
      if (step.parts === 'only') return { giant, parts };
      const { sum, pending } = joinParts(ev, parts, step.level);
      return { giant, parts, result: this.snapped(ev.rescaledSum(sum, pending), step.scale) };
    };
    const evaluate = (number: number, x: C): { result?: C; parts?: Parts<C>; checks: Checks<C> } => {
      const level = step.level + depth;
      const u = onPadding(affine(ev, dropTo(x, level), gain, -middle, level), number, middle);
      const { giant, ...value } = observer.stage('polynomials', () => (step.parts ? inParts : atOnce)(u, number));
      // The polynomial has made the check's first squarings already.
      return { ...value, checks: observer.stage('alarm', () => this.intervalCheck(step, giant, squarings)) };
    };
    const all = entriesOf(input).map(([number, x]) => ({ number, ...ev.scope(() => evaluate(number, x)) }));
    return {
      ciphertexts: Object.fromEntries(all.flatMap(({ number, result }) => (result ? [[number, result]] : []))),
      parts: step.parts && Object.fromEntries(all.map(({ number, parts }) => [number, parts])),
      checks: joined(all.map(({ checks }) => checks)),
    };
  }

  private softmax(step: Of<'softmax'>, input: Ciphertexts<C>): Outcome<C> {
    const { ev, observer, logSlots } = this;
    const { lanes, fewSizes, width, bits } = step;
    const plan = step.plan!;
    const period = periodOf(logSlots, step.layout.bits.flat());
    const inner: Observer = {
      round: () => undefined,
      stage: (name, body) => observer.stage(name === 'bootstraps' ? name : 'softmax', body),
    };
    const checked = (values: readonly C[], gain: number, squarings: number): Checks<C>[] => {
      const variable = (x: C): C => affine(ev, x, gain, 0, step.steep ? steepLevel(squarings) : squarings + 1);
      const check = (x: C): Checks<C> => ev.scope(() => this.intervalCheck(step, variable(x), squarings));
      return observer.stage('alarm', () => values.map(check));
    };
    const normalized = (scores: C[]): { results: C[]; ofScores: Checks<C>[] } => {
      if ('moves' in plan) {
        const { probabilities, giants } = new OneTrack(ev, { lanes, period, fewSizes, width }, inner).run(plan, scores);
        // The exponential has made the check's first squarings already.
        const made = polynomialDepth(plan.exponential.length - 1) - 1;
        return { results: probabilities, ofScores: checked(giants, 1, scoreSquarings(step) - made) };
      }
      const layout = { rows: lanes, lanes, dim: (scores.length * period) / lanes, period, fewSizes };
      const ofScores = checked(scores, 4 / width, scoreSquarings(step));
      // The circuit frees its inputs, so it gets copies.
      const copies = scores.map((x) => ev.sum({ terms: [[x, 1]] }, dropTo(x, plan.inputLevel)));
      const results = softmaxCircuit(ev, { plan, layout, scores: copies, center: 0, steadyScale: true }, inner);
      return { results, ofScores };
    };
    const rowsOf = (scores: C[]): { probabilities: C[]; checks: Checks<C> } => {
      const { results, ofScores } = normalized(scores);
      const probabilities = results.map((p) => this.snapped(p, step.scale));
      const checkSums = (): C => {
        const [terms, at] = [
          probabilities.map((p) => [p, 1] as const),
          { level: step.steep ? ERROR_LEVEL : 1, scale: step.scale },
        ];
        const sums = ev.sumRotations(ev.sum({ terms }, at), summingStages(lanes, period), false);
        const error = ev.sum({ terms: [[sums, 1]], constant: -1 }, at);
        const bound = ROW_SUM_SLACK * Math.max(2 ** -bits, step.scoreNoise ?? 0);
        return step.steep ? errorCheck(ev, error, sizeReach(false) * bound) : this.sizeCheck(error, bound);
      };
      const sums = observer.stage('alarm', checkSums);
      return { probabilities, checks: joined([...ofScores, step.steep ? { interval: [sums] } : { size: [sums] }]) };
    };
    const kept = ~(maskOf(step.places) >> logSlots);
    const ciphertexts: Ciphertexts<C> = {};
    const checks: Checks<C>[] = [];
    for (const [, group] of groupBy(entriesOf(input), ([number]) => number & kept)) {
      const rows = ev.scope(() => rowsOf(group.map(([, x]) => dropTo(x, scoreLevel(plan, step.steep)))));
      group.forEach(([number], i) => (ciphertexts[number] = rows.probabilities[i]));
      checks.push(rows.checks);
    }
    return { ciphertexts, checks: joined(checks) };
  }

  private periodOf({ layout }: PlacedStep): number {
    return periodOf(this.logSlots, layout.bits.flat());
  }

  private intervalCheck(step: PlacedStep, u: C, squarings: number): Checks<C> {
    if (step.steep) return steepCheck(this.ev, u, squarings, this.periodOf(step));
    return { interval: [intervalCheck(this.ev, u, squarings)] };
  }

  private sizeCheck(x: C, bound: number): C {
    return sizeCheck(this.ev, x, bound, this.sizeChecks++);
  }

  /** Reads a ciphertext at the power of two that its scale is next to. */
  private snapped(c: C, scale: number): C {
    if (!(Math.abs(c.scale / scale - 1) < SCALE_DRIFT)) throw new RangeError(`A scale of ${c.scale} is not ${scale}.`);
    return { ...c, scale };
  }
}

const targetOf = ({ level, scale }: Target): Target => ({ level, scale });
