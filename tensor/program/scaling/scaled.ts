// The primitives on values whose columns each have a unit. A ciphertext has one scale and one level of noise, so a small
// column would drown beside a large one. Counted in its own unit it is as large as the others.
//
// Constants absorb units, and products multiply them. Where an operation needs other units, a move converts them, which
// takes a level. Floats and the lowering both run beneath this, so they see the same steps under the same keys.
import { constantOf, scalarOf, viewShape, viewValues, type Axes, type Constant } from '../../constant.js';
import { FloatPrimitives, type FloatTensor } from '../../floats.js';
import {
  labelOf,
  type MoveTerm,
  type Primitives,
  type Shaped,
  type Shift,
  type SmoothFunction,
} from '../../primitives.js';
import { intervalOf, type Interval } from '../../ranges.js';
import { broadcastShape, toRank, type Shape } from '../../shape.js';
import type { ColumnGroup } from './groups.js';
import { unitsOfInput, type Scaling } from './scaling.js';
import { compact, expanded, highestOver, isOne, mapped, ONE, over, floatsOf, times, unitsOf, zip } from './sizes.js';
import type { InputShift } from './survey.js';

/** It stands for value · units − shift. */
export interface Scaled<V> extends Shaped {
  readonly value: V;
  readonly units: FloatTensor;
  /** Of what it stands for. */
  readonly sizes: FloatTensor;
  /** Only an input has one. */
  readonly shift?: InputShift;
}

/** A factor whose columns have drifted further from their units than this is worth a level. */
const MAX_DRIFT = 16;

const ones = (rank: number): Shape => toRank([], rank);

export class ScaledPrimitives<V extends Shaped> implements Primitives<Scaled<V>> {
  private added = 0;
  /** The operation that added steps belong to. */
  private label = '';

  constructor(
    private readonly inner: Primitives<V>,
    private readonly scaling: Scaling,
  ) {}

  /** `value` is in its frame already. */
  input(key: string, value: V): Scaled<V> {
    return { ...this.result(key, value, unitsOfInput(this.scaling, key)), shift: this.scaling.shifts.get(key) };
  }

  /** Without units, for what needs the values themselves. */
  plain(key: string, x: Scaled<V>): V {
    return this.inUnits(key, this.unshifted(key, x), ONE).value;
  }

  unshifted(key: string, x: Scaled<V>): Scaled<V> {
    if (!x.shift) return x;
    const { value, units } = this.inUnits(key, x, unitsOf(x.sizes));
    const back = zip(x.shift.by, units, (by, unit) => -by / unit);
    return { ...x, value: this.plus(this.addedKey(key), value, () => back), units, shift: undefined };
  }

  view(given: Scaled<V>, axes: Axes): Scaled<V> {
    const x = this.unshifted(this.label, given);
    const viewed = ({ shape, data }: FloatTensor): FloatTensor => {
      const whole = toRank(shape, x.shape.length);
      return { shape: viewShape(whole, axes), data: viewValues(data, whole, axes) };
    };
    const value = this.inner.view(x.value, axes);
    return { shape: value.shape, value, units: viewed(x.units), sizes: viewed(x.sizes) };
  }

  regroup(given: Scaled<V>, shape: Shape): Scaled<V> {
    const x = this.unshifted(this.label, given);
    const regrouped = (part: FloatTensor): FloatTensor =>
      part.data.length === 1 ? { ...part, shape: [] } : compact({ shape, data: expanded(part, x.shape).data });
    return { shape, value: this.inner.regroup(x.value, shape), units: regrouped(x.units), sizes: regrouped(x.sizes) };
  }

  move(key: string | undefined, given: Scaled<V>, shape: Shape, terms: readonly MoveTerm[]): Scaled<V> {
    const [{ weight, shift }] = terms;
    if (key === undefined || terms.length > 1 || Boolean(shift) === Boolean(weight)) {
      return this.result(key, this.inner.move(key, this.plain(key ?? this.label, given), shape, terms));
    }
    const x = this.unshifted(key, given);
    const units = unitsOf(this.sizesAt(key));
    const term = weight
      ? { weight: this.converted(key, weight, over(x.units, units)) }
      : this.shifting(key, x, shape, shift!, units);
    return this.result(key, this.inner.move(key, x.value, shape, [term]), units);
  }

  /** The units of the rows pass through. The weights take in those of the columns, and give new ones. */
  matmul(key: string, given: Scaled<V>, weights: Constant, contracted: number): Scaled<V> {
    const x = this.unshifted(key, given);
    const kept = x.shape.length - contracted;
    const added = weights.shape.length - contracted;
    const columns = highestOver(x.units, x.shape.length, (axis) => axis >= kept);
    const rows = highestOver(over(x.units, columns), x.shape.length, (axis) => axis < kept);
    const { value } = this.inUnits(key, x, times(rows, columns));
    const newRows = { ...rows, shape: [...rows.shape.slice(0, kept), ...ones(added)] };
    const newColumns = unitsOf(highestOver(over(this.sizesAt(key), newRows), kept + added, (axis) => axis >= kept));
    const from = { ...columns, shape: columns.shape.slice(kept) };
    const to = { ...newColumns, shape: [...toRank(newColumns.shape, kept + added).slice(kept), ...ones(contracted)] };
    const product = this.inner.matmul(key, value, this.converted(key, weights, over(from, to)), contracted);
    return this.result(key, product, times(newRows, newColumns));
  }

  add(key: string, left: Scaled<V>, right: Scaled<V>, sign: 1 | -1): Scaled<V> {
    const a = this.unshifted(key, left);
    const b = this.unshifted(key, right);
    const wanted = unitsOf(zip(a.sizes, b.sizes, Math.max));
    const units = [a.units, b.units].find((own) => this.suits(own, wanted)) ?? wanted;
    const sum = this.inner.add(key, this.inUnits(key, a, units).value, this.inUnits(key, b, units).value, sign);
    return this.result(key, sum, units);
  }

  addConstant(key: string, given: Scaled<V>, constant: Constant): Scaled<V> {
    if (given.shift?.key === key) {
      return this.result(key, this.inner.addConstant(key, given.value, scalarOf(0)), given.units);
    }
    const x = this.unshifted(key, given);
    const { value, units } = this.fitted(key, x, zip(x.sizes, this.sizesAt(key), Math.max));
    return this.result(key, this.inner.addConstant(key, value, this.converted(key, constant, over(ONE, units))), units);
  }

  multiply(key: string, left: Scaled<V>, right: Scaled<V>, summedAxis?: number): Scaled<V> {
    const a = this.fitted(key, this.unshifted(key, left));
    const b = right === left ? a : this.fitted(key, this.unshifted(key, right));
    // The terms of a sum need one unit.
    const units = highestOver(times(a.units, b.units), a.shape.length, (axis) => axis !== summedAxis);
    const { value } = this.inUnits(key, a, over(units, b.units));
    return this.result(key, this.inner.multiply(key, value, b.value, summedAxis), units);
  }

  sum(key: string, given: Scaled<V>, axis: number, factor?: number): Scaled<V> {
    const { value, units } = this.evenAlong(key, given, axis);
    return this.result(key, this.inner.sum(key, value, axis, factor), units);
  }

  apply(key: string, x: Scaled<V>, fn: SmoothFunction): Scaled<V> {
    const groups = this.scaling.groups.get(key);
    if (groups && !fn.domain) return this.applyByGroup(key, this.unshifted(key, x), fn, groups);
    return this.result(key, this.inner.apply(key, this.plain(key, x), fn));
  }

  /** A positive unit passes through. */
  relu(key: string, given: Scaled<V>): Scaled<V> {
    const { value, units } = this.fitted(key, this.unshifted(key, given));
    return this.result(key, this.inner.relu(key, value), units);
  }

  softmax(key: string, x: Scaled<V>, mask?: Constant, domain?: Interval, seen?: Scaled<V>): Scaled<V> {
    return this.result(key, this.inner.softmax(key, this.plain(key, x), mask, domain, seen && this.plain(key, seen)));
  }

  attention(key: string, q: Scaled<V>, k: Scaled<V>, v: Scaled<V>, scale: number, mask?: Constant): Scaled<V> {
    const { value, units } = this.evenAlong(key, v, 0);
    const mixed = this.inner.attention(key, this.plain(key, q), this.plain(key, k), value, scale, mask);
    return this.result(key, mixed, units);
  }

  approximate(x: Scaled<V>): Scaled<V> {
    return { ...x, value: this.inner.approximate(x.value) };
  }

  place(x: Scaled<V>, start: number): Scaled<V> {
    return this.result(undefined, this.inner.place(this.plain(this.label, x), start));
  }

  extend(key: string, earlier: Scaled<V> | Constant | undefined, placed: Scaled<V>): Scaled<V> {
    const before = earlier && 'units' in earlier ? this.plain(key, earlier) : earlier;
    return this.result(key, this.inner.extend(key, before, this.plain(key, placed)));
  }

  /** Each group's polynomial sees its filler at the other places, and what it gives there is taken off again. */
  private applyByGroup(key: string, x: Scaled<V>, fn: SmoothFunction, groups: readonly ColumnGroup[]): Scaled<V> {
    const { inner } = this;
    const parts = groups.map(({ mask, unit, filler }) => {
      const own = this.weighted(this.addedKey(key), x.value, times(mask, x.units));
      const filled = this.plus(this.addedKey(key), own, () => mapped(mask, (isOwn) => (1 - isOwn) * filler));
      const f = (value: number): number => fn.f(value) / unit;
      return inner.apply(this.addedKey(key), filled, { ...fn, f, name: fn.name && `${fn.name} over ${unit}` });
    });
    const total = parts.reduce((sum, part) => inner.add(this.addedKey(key), sum, part, 1));
    const summed = (term: (isOwn: number, group: ColumnGroup) => number): FloatTensor =>
      groups.reduce(
        (sum, group) => zip(sum, group.mask, (held, isOwn) => held + term(isOwn, group)),
        mapped(ONE, () => 0),
      );
    const value = this.plus(key, total, () => summed((isOwn, { filler, unit }) => ((isOwn - 1) * fn.f(filler)) / unit));
    const units = summed((isOwn, { unit }) => isOwn * unit);
    return this.result(key, value, units);
  }

  /** Takes each element from its unit to that of its new place. */
  private shifting(key: string, x: Scaled<V>, shape: Shape, shift: Shift, units: FloatTensor): MoveTerm {
    if (isOne(x.units) && isOne(units)) return { shift };
    const moved = (): FloatTensor => new FloatPrimitives().move(key, expanded(x.units, x.shape), shape, [{ shift }]);
    return { shift, weight: this.constant(`${key} by ${shift.by}`, () => over(moved(), units)) };
  }

  private evenAlong(key: string, given: Scaled<V>, axis: number): Scaled<V> {
    const x = this.unshifted(key, given);
    const units = highestOver(x.units, x.shape.length, (other) => other !== axis);
    return this.inUnits(key, x, units);
  }

  private suits(units: FloatTensor, wanted: FloatTensor): boolean {
    const [low, high] = intervalOf(over(units, wanted).data);
    return Math.max(high, 1) / Math.min(low, 1) <= MAX_DRIFT;
  }

  private fitted(key: string, x: Scaled<V>, sizes = x.sizes): Scaled<V> {
    const wanted = unitsOf(sizes);
    return this.suits(x.units, wanted) ? x : this.inUnits(key, x, wanted);
  }

  private inUnits(key: string, x: Scaled<V>, units: FloatTensor): Scaled<V> {
    const ratio = over(x.units, units);
    if (isOne(ratio)) return x;
    const value = this.weighted(this.addedKey(key), x.value, ratio);
    return { ...x, shape: value.shape, value, units };
  }

  private weighted(key: string, x: V, weights: FloatTensor): V {
    const shape = broadcastShape(key, x.shape, weights.shape);
    return this.inner.move(key, x, shape, [{ weight: this.constant(key, () => weights) }]);
  }

  private plus(key: string, x: V, make: () => FloatTensor): V {
    return this.inner.addConstant(key, x, this.constant(key, make));
  }

  private converted(key: string, constant: Constant, ratio: FloatTensor): Constant {
    return isOne(ratio) ? constant : this.constant(key, () => zip(floatsOf(constant), ratio, (a, b) => a * b));
  }

  private constant(key: string, make: () => FloatTensor): Constant {
    const { constants } = this.scaling;
    if (!constants.has(key)) {
      const { shape, data } = make();
      constants.set(key, constantOf(shape, data));
    }
    return constants.get(key)!;
  }

  private addedKey(key: string): string {
    return `${labelOf(key)}#units ${++this.added}`;
  }

  private sizesAt(key: string | undefined): FloatTensor {
    return this.scaling.sizes.get(key!) ?? ONE;
  }

  private result(key: string | undefined, value: V, units = ONE): Scaled<V> {
    this.label = key ?? this.label;
    return { shape: value.shape, value, units, sizes: this.sizesAt(key) };
  }
}
