// Each kind of step, on an evaluator.
import type { Stack, CircuitEvaluator, Sum, Target } from '../../he/evaluator.js';
import { variableOf } from '../../he/linear/plain-tensor.js';
import { joinParts } from '../../he/polynomial/parts.js';
import type { Observer } from '../../jobs/program.js';
import { ciphertextsOf, logSlotsOf, maskOf, pack, stagesOver } from '../packing/layout.js';
import { broadcastStrides } from '../shape.js';
import { checksSize } from './alarms.js';
import { bootstrapped } from './bootstrap.js';
import { Checker } from './checker.js';
import { Diagonals } from './diagonals.js';
import { runLinear } from './linear.js';
import { type Ciphertexts, entriesOf, groupBy, type Of, type Outcome, snapped, type StepInput } from './outcome.js';
import { runPolynomial } from './polynomial-kernel.js';
import { RowDiagonals } from './row-diagonals.js';
import { runSoftmax } from './softmax-kernel.js';
import type { PlacedStep } from './step.js';

interface PendingSum<C> {
  readonly sum: Sum<C>;
  readonly pending: Target;
}

export class Kernels<C extends Stack> {
  private readonly logSlots: number;
  readonly checker: Checker<C>;

  constructor(
    readonly ev: CircuitEvaluator<C>,
    readonly observer: Observer,
  ) {
    this.logSlots = logSlotsOf(ev.params);
    this.checker = new Checker(ev);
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
        return runPolynomial(this, step, ciphertexts);
      case 'softmax':
        return runSoftmax(this, step, ciphertexts);
    }
  }

  refresh(step: PlacedStep, ciphertexts: Ciphertexts<C>): Outcome<C> {
    const { ev, observer } = this;
    const entries = entriesOf(ciphertexts);
    const before = entries.map(([, c]) => c);
    const refreshed = observer.stage('bootstraps', () => ev.scope(() => bootstrapped(ev, before, step)));
    const after = refreshed.map((c) => snapped(c, step.scale));
    const checks = checksSize(step) ? observer.stage('alarm', () => this.checker.refreshed(step, before, after)) : {};
    return { ciphertexts: Object.fromEntries(entries.map(([number], i) => [number, after[i]])), checks };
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
      const result = ev.scope(() => sumOf(group));
      return [number, snapped(result, step.scale)];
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
}

const targetOf = ({ level, scale }: Target): Target => ({ level, scale });
