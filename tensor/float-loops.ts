// The loops over the elements of plain tensors. Calibration spends here what it does not spend on products.
import type { Floats } from './constant.js';
import type { Interval } from './ranges.js';
import { broadcastStrides, sizeOf, sumOverAxes, withAxis, type Shape } from './shape.js';

export interface Numbers<Data extends Floats = Floats> {
  readonly shape: Shape;
  readonly data: Data;
}

/** How an operand broadcasts to a shape: where each run of elements starts in it, and its step within a run. */
interface Runs {
  readonly length: number;
  readonly starts: Float64Array;
  readonly step: number;
}

/** A run goes along the last axis that is longer than 1. */
function runsOf(shape: Shape, operand: Shape): Runs {
  const axis = Math.max(0, shape.findLastIndex((size) => size > 1)); // prettier-ignore
  const strides = broadcastStrides(shape, operand);
  const starts = sumOverAxes(shape.slice(0, axis), (outer, index) => index * strides[outer]);
  return { length: shape[axis] ?? 1, starts, step: strides[axis] ?? 0 };
}

export const jointShape = (a: Shape, b: Shape): Shape =>
  a.map((size, axis) => Math.max(size, b.at(axis - a.length) ?? 1));

export function mapped(values: Floats, f: (value: number) => number): Float64Array {
  const data = new Float64Array(values.length);
  for (let i = 0; i < data.length; i++) data[i] = f(values[i]);
  return data;
}

export function spread(shape: Shape, operand: Numbers): Floats {
  if (operand.data.length === sizeOf(shape)) return operand.data;
  const { length, starts, step } = runsOf(shape, operand.shape);
  const data = new Float64Array(sizeOf(shape));
  for (let run = 0, at = 0; run < starts.length; run++) {
    for (let i = 0, from = starts[run] | 0; i < length; i++, from += step) data[at++] = operand.data[from];
  }
  return data;
}

type Combination = 'plus' | 'minus' | 'times' | 'where seen';

/** A function for the choice would be called for each element, and be several times slower. */
export function combined(a: Numbers<Float64Array>, how: Combination, b: Numbers): Numbers<Float64Array> {
  const shape = jointShape(a.shape, b.shape);
  const { length, starts: leftStarts, step: leftStep } = runsOf(shape, a.shape);
  const { starts: rightStarts, step: rightStep } = runsOf(shape, b.shape);
  const left = a.data;
  const right = b.data instanceof Float64Array ? b.data : new Float64Array(b.data);
  const sign = how === 'minus' ? -1 : 1;
  const data = new Float64Array(sizeOf(shape));
  for (let run = 0; run < leftStarts.length; run++) {
    let i = leftStarts[run] | 0;
    let j = rightStarts[run] | 0;
    let at = run * length;
    const end = at + length;
    if (how === 'times') {
      for (; at < end; at++, i += leftStep, j += rightStep) data[at] = left[i] * right[j];
    } else if (how === 'where seen') {
      for (; at < end; at++, i += leftStep, j += rightStep) data[at] = right[j] ? left[i] : -Infinity;
    } else {
      for (; at < end; at++, i += leftStep, j += rightStep) data[at] = left[i] + sign * right[j];
    }
  }
  return { shape, data };
}

export function sumAlong(x: Numbers<Float64Array>, axis: number): Numbers<Float64Array> {
  const shape = withAxis(x.shape, axis, 1);
  const inner = sizeOf(x.shape.slice(axis + 1));
  const block = inner * x.shape[axis];
  const data = new Float64Array(sizeOf(shape));
  for (let at = 0; at < data.length; at++) {
    const first = Math.floor(at / inner) * block + (at % inner);
    let sum = 0;
    for (let i = first; i < first + block; i += inner) sum += x.data[i];
    data[at] = sum;
  }
  return { shape, data };
}

/** Of the finite ones among some values. Without any, its low end is above its high one. */
export function finiteInterval(values: Float64Array, first: number, count: number): Interval {
  let low = Infinity;
  let high = -Infinity;
  for (let i = first; i < first + count; i++) {
    const value = values[i];
    if (value < low && value > -Infinity) low = value;
    if (value > high && value < Infinity) high = value;
  }
  return [low, high];
}

/** The interval of the values, NaN if one is, and that of the root mean square of each row. */
export function measured(data: Float64Array, rows: number): [values: Interval, sizes: Interval] {
  const length = data.length / rows;
  let low = Infinity;
  let high = -Infinity;
  let least = Infinity;
  let most = -Infinity;
  for (let start = 0; start < data.length; start += length) {
    let squares = 0;
    for (let i = start; i < start + length; i++) {
      const value = data[i];
      if (value < low) low = value;
      if (value > high) high = value;
      squares += value * value;
    }
    least = Math.min(least, Math.sqrt(squares / length));
    most = Math.max(most, Math.sqrt(squares / length));
  }
  return [Number.isNaN(most) ? [NaN, NaN] : [low, high], [least, most]];
}
