// The primitives as steps on ciphertexts, with layouts, scales and polynomials chosen from calibrated ranges.
import type { Params } from '../../he/params.js';
import { CiphermaxError } from '../../support/errors.js';
import { applyPlacements, choosePlacements } from '../circuit/placer.js';
import { nominalScale, type Operation, type Placements, type Step, type TensorCircuit } from '../circuit/step.js';
import { isConstant, scalarOf, viewShape, type Axes, type Constant } from '../constant.js';
import { cacheLayout, hasPadding, rowMajor, sameBits, trimmed, type Layout } from '../packing/layout.js';
import { bitsWithin, jointLayout } from '../packing/relayout.js';
import { reshaping } from '../packing/reshape.js';
import { spreadingOf } from '../packing/spread-map.js';
import { productLayout } from '../packing/weight-map.js';
import { labelOf, type MoveTerm, type Primitives, type SmoothFunction } from '../primitives.js';
import {
  boundOf,
  scoreRange,
  scoresKey,
  contrastOf,
  widened,
  widenedByRatio,
  type Interval,
  type Ranges,
} from '../ranges.js';
import { acrossZero, noPolynomial } from '../refusals.js';
import { broadcastShape, sameShape, sizeOf, withAxis, type Shape } from '../shape.js';
import { lowerAttention } from './attention.js';
import { Builder, reshaped, type Purpose, type Value } from './builder.js';
import { fitPolynomial } from './fit.js';
import { hiddenScores, placedScores, probabilitiesOf, type SoftmaxNeeds } from './softmax.js';
import { fitStep } from './step-fit.js';

/** In bits: of a function's largest value on the samples, of a root's own value, and of a probability. */
export interface Precision {
  readonly functions: number;
  readonly roots: number;
  readonly softmax: number;
  /** No value with a larger contrast (see ranges.ts) is bootstrapped. */
  readonly contrast?: number;
  /** Nor are the values with these keys. */
  readonly exact?: readonly string[];
  /** Allows a bootstrap even before a root or an inverse of a wide range, whose small values suffer from it. */
  readonly refreshAnything?: boolean;
}

export interface Port {
  readonly key: string;
  readonly shape: Shape;
  /** Absent for an input that the client encrypts for this circuit. */
  readonly level?: number;
  readonly scale?: number;
  /** For a cache: the rows that it will have once it is extended. Its layout must tell all of those apart. */
  readonly cacheRows?: number;
  /** It lies as it would to broadcast to a value of this shape. */
  readonly within?: Shape;
  /** Or else in these positions. */
  readonly bits?: Layout['bits'];
}

export interface Output {
  readonly value: Value;
  readonly level: number;
}

/** An integer of at least this size maps a value to a polynomial's variable, and widens its interval by 3% at most. */
const LEAST_GAIN = 32;
/** A bootstrap errs by 2^-19 of the largest value, so the smallest keeps 15 bits up to this ratio. */
const MAX_REFRESHED_RATIO = 16;
/** A ReLU that the samples hardly reach still has results of this share of its interval. */
const LEAST_ACTIVE = 2 ** -10;
/** Margins for a function that is undefined just outside its samples, as a logarithm is. */
const NARROW_RATIOS = [3, 1.5];

/** A value at the very end of its declared range must not ring the alarm by its noise. One sign stays one sign. */
function withRoomForNoise([low, high]: Interval): Interval {
  const room = (end: number): number => Math.min((high - low) / 256, low * high > 0 ? Math.abs(end) / 16 : Infinity);
  return [low - room(low), high + room(high)];
}

export class Lowering implements Primitives<Value> {
  /** Makes `place` put its one row wherever `mask` has a 1, in some row from `first` up to its `start`. */
  placing?: { readonly first: number; readonly mask: Constant };
  /** See `lowerAttention`. */
  byDiagonals = false;
  protected readonly b: Builder;
  /** By the key of each ReLU, its largest error, which it has only close to zero. */
  readonly cornerErrors = new Map<string, number>();
  /** Queries, keys and values are products of one vector, and so are a gate and its partner. */
  private readonly spreadVectors = new Map<string, Value>();

  constructor(
    params: Params,
    private readonly ranges: Ranges,
    private readonly precision: Precision,
    /** Set where the weights are too many to keep encoded, so that few diagonals matter most. */
    private readonly manyWeights = false,
  ) {
    this.b = new Builder(params);
  }

  input({ key, shape, level, scale, cacheRows, within = shape, bits }: Port): Value {
    const layout = cacheRows
      ? { ...cacheLayout(this.b.logSlots, withAxis(shape, 0, cacheRows)), shape }
      : { shape, bits: bits ?? bitsWithin(rowMajor(within), { shape }) };
    return this.b.push({ kind: 'input', given: level }, [], layout, { ...this.purpose(key), scale });
  }

  get steps(): readonly Step[] {
    return this.b.steps;
  }

  /** Changes the steps so far, before they are placed. */
  revise(change: (step: Step, index: number) => Step): void {
    this.b.steps.forEach((step, index, steps) => (steps[index] = change(step, index)));
  }

  /** The circuit, with the placements given or else the cheapest. */
  finish(
    outputs: readonly Output[],
    alarms: TensorCircuit['alarms'],
    given?: Placements,
  ): TensorCircuit & { placements: Placements } {
    const { params, steps } = this.b;
    const wanted = outputs.map(({ value, level }) => ({ step: value.step, level }));
    const placements = given ?? choosePlacements(params, steps, wanted);
    return { ...applyPlacements(steps, wanted, placements), alarms, placements };
  }

  /** For an output that is the input of another circuit. */
  inRowMajor(x: Value, within: Shape = x.shape): Value {
    return this.b.conform(x, bitsWithin(rowMajor(within), x));
  }

  view(x: Value, axes: Axes): Value {
    const bits = axes.map((axis) => (axis === undefined ? [] : x.bits[axis]));
    return reshaped(x, viewShape(x.shape, axes), bits);
  }

  regroup(x: Value, shape: Shape): Value {
    const { before, after, moves } = reshaping(x, shape);
    return moves ? this.b.move(this.b.conform(x, before), { shape, bits: after }) : reshaped(x, shape, after);
  }

  move(key: string | undefined, x: Value, shape: Shape, terms: readonly MoveTerm[]): Value {
    const cut = x.shape.map((size, axis) => Math.min(size, shape[axis]));
    const to = jointLayout(shape, [trimmed({ shape: cut, bits: x.bits })]);
    return this.b.move(x, to, terms, key === undefined ? undefined : this.purpose(key));
  }

  matmul(key: string, x: Value, weights: Constant, contracted: number): Value {
    const { b, manyWeights } = this;
    const from = { shape: x.shape, bits: x.bits };
    const to = productLayout(b.logSlots, from, weights, contracted);
    const purpose = b.encodable(x, this.purpose(key), weights.largest);
    const product = { kind: 'matmul', from, weights, contracted, ...(manyWeights && { complex: true }) } as const;
    const spreading = manyWeights && spreadingOf(b.logSlots, { ...product, to });
    if (!spreading) return b.push(product, [x], to, purpose);

    const name = JSON.stringify([x.step, from, spreading]);
    const copy = { ...b.purposeOf(x), label: purpose.label, scale: b.scaleOf(x), refreshable: false };
    const vector =
      this.spreadVectors.get(name) ??
      this.maskedEarly(x, { ...product, spread: 'mask' }, spreading.summed, to, copy) ??
      b.push({ ...product, spread: 'vector' }, [x], to, copy);
    this.spreadVectors.set(name, vector);
    return b.push({ ...product, spread: 'product' }, [vector], to, purpose);
  }

  add(key: string, a: Value, b: Value, sign: 1 | -1): Value {
    const [joint, terms] = this.aligned([a, b]);
    return this.b.add(
      terms.map((term) => this.spread(term, joint)),
      [1, sign],
      joint,
      this.purpose(key),
    );
  }

  addConstant(key: string, x: Value, constant: Constant): Value {
    const joint = jointLayout(broadcastShape(key, x.shape, constant.shape), [x]);
    return this.b.add([this.spread(x, joint)], [1], joint, this.purpose(key), constant);
  }

  multiply(key: string, a: Value, b: Value, summedAxis?: number): Value {
    const [joint, factors] = this.aligned([a, b]);
    const product = this.b.contract(factors, joint, summedAxis, this.purpose(key));
    return summedAxis === undefined && this.b.steps[product.step].refreshable ? product : this.b.settled(product);
  }

  sum(key: string, x: Value, axis: number, factor = 1): Value {
    const { label, range } = this.purpose(key);
    const sum = this.b.contract([x], x, axis, { label, range: [range[0] / factor, range[1] / factor] });
    if (factor === 1) return this.b.settled(sum);
    return this.b.move(sum, trimmed(sum), [{ weight: scalarOf(factor) }], { label, range });
  }

  apply(key: string, input: Value, fn: SmoothFunction): Value {
    const { b, precision } = this;
    const { domain, relative = false } = fn;
    const range = domain ?? input.range;
    const oneSign = range[0] * range[1] > 0;
    if (relative && !oneSign) throw acrossZero(key, range);
    const ratios = oneSign ? NARROW_RATIOS.map((ratio) => widenedByRatio(range, ratio)) : [];
    const purpose = this.purpose(key);
    const size = fn.absolute ? 1 : Math.max(-purpose.range[0], purpose.range[1]) || 1;
    const tolerance = fn.tolerance ?? (relative ? 2 ** -precision.roots : size * 2 ** -precision.functions);
    const margins = relative ? [widenedByRatio(range, fn.margin)] : [widened(range), ...ratios];
    const intervals = domain ? [withRoomForNoise(domain), domain] : margins;
    for (const [low, high] of intervals) {
      const { scale, width } = this.variableOf(input, high - low);
      // The interval grows away from zero.
      const interval: Interval = high < 0 ? [high - width, high] : [low, low + width];
      const coefficients = fitPolynomial({ ...fn, relative }, interval, tolerance);
      if (!coefficients) continue;
      const x = b.atMost(input, scale);
      const wide = relative && Math.max(high / low, low / high) > MAX_REFRESHED_RATIO;
      if (wide && !precision.refreshAnything) this.keepExact(x.step);
      return b.push({ kind: 'polynomial', interval, coefficients }, [x], x, purpose);
    }
    throw noPolynomial(key, intervals.at(-1)!, domain !== undefined);
  }

  relu(key: string, input: Value): Value {
    const { b } = this;
    const { scale, width } = this.variableOf(input, 2 * boundOf(input.range));
    const x = b.atMost(input, scale);
    const seen = this.purpose(key);
    const size = Math.max(seen.range[1], LEAST_ACTIVE * width);
    const { chain, error } = fitStep(((4 * size) / width) * 2 ** -this.precision.functions);
    this.cornerErrors.set(key, (error * width) / 4);
    const step = chain.reduce((held, coefficients, i) => {
      const interval: Interval = i === 0 ? [-width / 2, width / 2] : [-2, 2];
      const range: Interval = i === chain.length - 1 ? [0, 1] : [-2, 2];
      return b.push({ kind: 'polynomial', interval, coefficients }, [held], held, { label: seen.label, range });
    }, x);
    return b.settled(b.contract([x, step], x, undefined, { ...seen, range: [seen.range[0], size] }));
  }

  softmax(key: string, x: Value, mask?: Constant, _domain?: Interval, seen?: Value): Value {
    const { b } = this;
    const request = this.softmaxRequest(key, 1, mask);
    const { range } = this.purpose(key);
    const flagsFor = (layout: Layout): Value => b.conform(seen!, bitsWithin(layout, seen!));
    const scores = seen ? hiddenScores(b, x, flagsFor(x), request) : x;
    const probabilities = probabilitiesOf(b, placedScores(b, scores, trimmed(x), request), request);
    if (!seen) return { ...b.settled(probabilities), range };
    // A row that sees nothing and rings no alarm has equal shares, and must give 0.
    const factors = [probabilities, flagsFor(probabilities)];
    return b.settled(b.contract(factors, probabilities, undefined, { label: request.label, range, bound: 1 }));
  }

  attention(key: string, q: Value, k: Value, v: Value, scale: number, mask?: Constant): Value {
    return lowerAttention(
      this.b,
      [q, k, v],
      this.softmaxRequest(key, scale, mask),
      this.purpose(key),
      this.byDiagonals,
    );
  }

  approximate(x: Value): Value {
    this.b.forbidRefresh(x.step);
    return this.b.add([x], [1], x, { ...this.b.purposeOf(x), uneven: false });
  }

  place(x: Value, start: number): Value {
    const inOrder = this.inRowMajor(x);
    const to = cacheLayout(this.b.logSlots, withAxis(x.shape, 0, start + x.shape[0]));
    const { first = start, mask } = this.placing ?? {};
    return this.b.move(inOrder, to, [{ shift: { axis: 0, by: -first, repeats: mask && true }, weight: mask }]);
  }

  /** Every circuit that reads or writes a cache has its range, and so its scale. */
  extend(key: string, earlier: Value | Constant | undefined, placed: Value): Value {
    const purpose = { ...this.purpose(key), scale: this.cacheScale(key) };
    if (earlier && !isConstant(earlier)) return this.b.add([earlier, placed], [1, 1], placed, purpose);
    return this.b.add([placed], [1], placed, purpose, earlier, earlier && { ...placed, shape: earlier.shape });
  }

  cacheScale(key: string): number {
    return nominalScale(boundOf(this.purpose(key).range));
  }

  /**
   * Spreads a product of two vectors, of which one is a polynomial. The other is ready long before, so it takes the mask, and the
   * product itself the rotations.
   */
  private maskedEarly(
    x: Value,
    mask: Operation,
    summed: readonly number[],
    to: Layout,
    purpose: Purpose,
  ): Value | undefined {
    const { b } = this;
    const step = b.steps[x.step];
    if (step.kind !== 'product' || step.summed.length > 0) return undefined;
    const factors = step.inputs.map((input): Value => ({ ...x, step: input }));
    const late = factors.find((factor) => b.steps[factor.step].kind === 'polynomial');
    const early = factors.find((factor) => factor !== late)!;
    if (!late || step.inputs.some((input) => !sameBits(b.steps[input].layout, x))) return undefined;
    const masked = b.push(mask, [early], to, { ...purpose, scale: b.scaleOf(early) });
    return b.push({ ...step, summed }, [late, masked], to, purpose);
  }

  /** A scale for x, and a width of at least `least`, which an integer then maps to [−2, 2] at the default scale. */
  private variableOf(x: Value, least: number): { scale: number; width: number } {
    const whole = 4 * this.b.params.scale;
    const full = whole / least;
    const scale = Math.min(this.b.scaleOf(x), 2 ** Math.floor(Math.log2(full / LEAST_GAIN)));
    return { scale, width: whole / (scale * Math.floor(full / scale)) };
  }

  protected purpose(key: string): Purpose {
    const contrast = contrastOf(this.seen(key));
    const { contrast: most = Infinity, exact = [] } = this.precision;
    const uneven = contrast > most || exact.includes(key);
    return { label: labelOf(key), range: this.seen(key)[0], contrast, uneven };
  }

  private seen(key: string): Interval[] {
    if (Object.hasOwn(this.ranges, key)) return this.ranges[key];
    throw new CiphermaxError('CANNOT_PLAN', `There is no range for ${key}. Calibrate again, with the same steps.`);
  }

  protected softmaxRequest(key: string, gain: number, mask?: Constant): SoftmaxNeeds {
    return {
      label: labelOf(key),
      scores: scoreRange(this.seen(scoresKey(key))),
      bits: this.precision.softmax,
      gain,
      mask,
    };
  }

  /** Forbids a bootstrap of a value, and of the sum that it was made from. */
  private keepExact(index: number): void {
    const { kind, inputs } = this.b.steps[index];
    this.b.forbidRefresh(index);
    if ((kind === 'add' || kind === 'move') && inputs.length === 1) this.keepExact(inputs[0]);
  }

  /** The larger operand keeps its layout. */
  private aligned(operands: readonly Value[]): [Layout, Value[]] {
    const shape = broadcastShape('an operation', operands[0].shape, operands[1].shape);
    const joint = jointLayout(
      shape,
      operands.toSorted((a, b) => sizeOf(b.shape) - sizeOf(a.shape)),
    );
    return [joint, operands.map((x) => this.b.conform(x, bitsWithin(joint, x)))];
  }

  /** A term that broadcasts would fill the padding too, unless a move keeps that zero. */
  private spread(x: Value, joint: Layout): Value {
    const over = joint.shape.flatMap((size, axis) => (x.shape[axis] === size ? [] : [axis]));
    const padded = hasPadding({
      shape: over.map((axis) => joint.shape[axis]),
      bits: over.map((axis) => joint.bits[axis]),
    });
    return sameShape(x.shape, joint.shape) || !padded ? x : this.b.move(x, joint);
  }
}
