// Collects steps, and keeps their layouts and scales fitting together.
import type { Params } from '../../he/params.js';
import { LARGEST_SCALED, nominalScale, type Operation, type Step } from '../circuit/step.js';
import type { Constant } from '../constant.js';
import { ciphertextsOf, logSlotsOf, sameBits, trimmed, wrapsAround, type Layout } from '../packing/layout.js';
import { hopsBetween } from '../packing/relayout.js';
import type { MoveTerm } from '../primitives.js';
import { boundOf, type Interval } from '../ranges.js';
import { withAxis, type Shape } from '../shape.js';

/** A step's result, seen with some order of axes. */
export interface Value extends Layout {
  readonly step: number;
  /** As calibrated, without a margin. */
  readonly range: Interval;
  readonly uneven?: boolean;
}

/** What a new step is for, and what it will hold. */
export interface Purpose {
  readonly label: string;
  readonly range: Interval;
  /** By default the range's, with the usual margin. */
  readonly bound?: number;
  readonly scale?: number;
  readonly refreshable?: boolean;
  readonly contrast?: number;
  /** Some rows are so much smaller than the largest value that a bootstrap's error would drown them. */
  readonly uneven?: boolean;
}

/** A weight is encoded in 64 bits, at 2^48 times the growth of the scale. Only values that cancel come near this. */
const MAX_ENCODED_GAIN = 2 ** 13;

export class Builder {
  readonly steps: Step[] = [];
  readonly logSlots: number;
  private readonly read = new Set<number>();

  constructor(readonly params: Params) {
    this.logSlots = logSlotsOf(params);
  }

  scaleOf(x: Value): number {
    return this.steps[x.step].scale;
  }

  /** That of a step which only copies x. */
  purposeOf(x: Value): Purpose {
    const { label, bound, contrast } = this.steps[x.step];
    return { label, bound, contrast, range: x.range, uneven: x.uneven };
  }

  push(operation: Operation, inputs: readonly Value[], { shape, bits }: Layout, purpose: Purpose): Value {
    const { label, range, bound = boundOf(range), scale = nominalScale(bound), uneven, contrast } = purpose;
    const refreshable = purpose.refreshable !== false && !uneven;
    const layout = { shape, bits };
    ciphertextsOf(this.logSlots, layout);
    for (const { step } of inputs) this.read.add(step);
    const result = { label, layout, scale, bound, refreshable, contrast };
    this.steps.push({ ...operation, ...result, inputs: inputs.map(({ step }) => step) });
    return { shape, bits, step: this.steps.length - 1, range, uneven };
  }

  forbidRefresh(step: number): void {
    this.steps[step] = { ...this.steps[step], refreshable: false };
  }

  move(x: Value, to: Layout, terms: readonly MoveTerm[] = [{}], purpose = this.purposeOf(x)): Value {
    return this.push(
      { kind: 'move', from: { shape: x.shape, bits: x.bits }, terms },
      [x],
      to,
      this.encodable(x, purpose, terms[0].weight ? terms[0].weight.largest : 1),
    );
  }

  /** Lowers the scale of a linear map's result until weights of this size fit their plaintexts. */
  encodable(x: Value, purpose: Purpose, largest = 0): Purpose {
    const { range, bound = boundOf(range), scale = nominalScale(bound) } = purpose;
    const highest = 2 ** Math.floor(Math.log2((this.scaleOf(x) * MAX_ENCODED_GAIN) / largest));
    return { ...purpose, scale: Math.min(scale, highest) };
  }

  /** `move` for any two layouts. It goes in hops where one matrix would have too many diagonals. */
  relayout(x: Value, to: Layout, terms?: readonly MoveTerm[], purpose?: Purpose): Value {
    const near = hopsBetween(this.logSlots, x, to).reduce((held: Value, hop) => this.move(held, hop), x);
    return this.move(near, to, terms, purpose);
  }

  conform(x: Value, bits: Layout['bits']): Value {
    const to = { shape: x.shape, bits };
    return sameBits(x, to) ? x : this.relayout(x, to);
  }

  /** x at a scale of at most `scale`. A step that nothing has read yet can often just be told to end there. */
  atMost(x: Value, scale: number): Value {
    const step = this.steps[x.step];
    if (step.scale <= scale) return x;
    if (this.isBias(x.step)) {
      const [product] = step.inputs;
      for (const index of [product, x.step]) this.steps[index] = { ...this.steps[index], scale };
      return x;
    }
    const free = ['move', 'matmul', 'polynomial'].includes(step.kind);
    const lowers = free || (step.kind === 'product' && this.productScale(step.inputs) <= scale);
    if (!lowers || this.read.has(x.step)) return this.move(x, x, undefined, { ...this.purposeOf(x), scale });
    this.steps[x.step] = { ...step, scale };
    return x;
  }

  /** Σ sign · term + constant. The terms are laid out alike, but for the axes that they broadcast over. */
  add(
    terms: readonly Value[],
    signs: readonly number[],
    layout: Layout,
    purpose: Purpose,
    constant?: Constant,
    over = layout,
  ): Value {
    const highest = purpose.scale ?? nominalScale(purpose.bound ?? boundOf(purpose.range)) * 4;
    const inputs = terms.map((term) => this.atMost(term, highest));
    const scale = purpose.scale ?? Math.max(...inputs.map((input) => this.scaleOf(input)));
    const operation = {
      kind: 'add',
      signs,
      constant: constant && { values: constant, layout: { shape: over.shape, bits: over.bits } },
    } as const;
    return this.push(operation, inputs, layout, { ...purpose, scale });
  }

  /**
   * The product of two values or one value, summed over an axis if one is named. Where rotations do not wrap around, the
   * total stands at index 0 and partial sums at the others: the axis then keeps its bits, and a move must follow.
   */
  contract(factors: readonly Value[], joint: Layout, axis: number | undefined, purpose: Purpose): Value {
    const summed = axis === undefined ? [] : joint.bits[axis];
    const kept = joint.bits.filter((_, i) => i !== axis).flat();
    const partial = summed.filter((at) => !wrapsAround(this.logSlots, at, kept) && at < this.logSlots);
    const shape = axis === undefined ? joint.shape : withAxis(joint.shape, axis, 1);
    const layout = { shape, bits: joint.bits.map((bits, i) => (i === axis ? partial : bits)) };
    const inputs = factors.map(({ step }) => step);
    const nominal = nominalScale(purpose.bound ?? boundOf(purpose.range));
    const scale = factors.length > 1 ? Math.max(nominal, this.productScale(inputs)) : this.scaleOf(factors[0]);
    const operation = {
      kind: factors.length > 1 ? 'product' : 'sum',
      joint: { shape: joint.shape, bits: joint.bits },
      summed,
    } as const;
    ciphertextsOf(this.logSlots, joint);
    const refreshable = partial.length === 0 && scale <= 4 * nominal;
    return this.push(operation, factors, layout, { ...purpose, scale, refreshable });
  }

  /** Ends a contraction: no partial sums, no spare bits, and a scale that others can work with. */
  settled(x: Value): Value {
    const { scale, bound } = this.steps[x.step];
    return sameBits(x, trimmed(x)) && scale * bound <= LARGEST_SCALED ? x : this.move(x, trimmed(x));
  }

  /** A step that nothing has read yet, which adds a constant to a matrix product at its scale that only it reads. */
  private isBias(index: number): boolean {
    const { kind, inputs, scale } = this.steps[index];
    if (kind !== 'add' || inputs.length > 1 || this.read.has(index)) return false;
    const product = this.steps[inputs[0]];
    const readers = this.steps.filter((step) => step.inputs.includes(inputs[0]));
    return product.kind === 'matmul' && product.wraps === true && product.scale === scale && readers.length === 1;
  }

  private productScale(inputs: readonly number[]): number {
    return inputs.reduce((scale, input) => scale * this.steps[input].scale, 1 / this.params.scale);
  }
}

export const reshaped = (x: Value, shape: Shape, bits: Layout['bits']): Value => ({ ...x, shape, bits });
