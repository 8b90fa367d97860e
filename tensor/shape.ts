// Shapes are row-major, and broadcast from the last axis, as in NumPy.
import { CiphermaxError } from '../support/errors.js';

export type Shape = readonly number[];

export const sizeOf = (shape: Shape): number => shape.reduce((a, b) => a * b, 1);

export const showShape = (shape: Shape): string => `[${shape.join(', ')}]`;

export const sameShape = (a: Shape, b: Shape): boolean => a.length === b.length && a.every((size, i) => size === b[i]);

export const withAxis = (shape: Shape, axis: number, size: number): Shape =>
  shape.map((held, i) => (i === axis ? size : held));

/** With axes of size 1 in front. */
export const toRank = (shape: Shape, rank: number): Shape => [...Array<number>(rank - shape.length).fill(1), ...shape];

export const broadcasts = (shape: Shape, to: Shape): boolean =>
  shape.length <= to.length && shape.every((size, axis) => size === 1 || size === to.at(axis - shape.length));

export function shapeMismatch(operation: string, problem: string): CiphermaxError {
  return new CiphermaxError('BAD_ARGUMENT', `The shapes do not fit in ${operation}: ${problem}.`);
}

export function broadcastShape(operation: string, a: Shape, b: Shape): Shape {
  const rank = Math.max(a.length, b.length);
  const [left, right] = [toRank(a, rank), toRank(b, rank)];
  return left.map((size, axis) => {
    if (size === right[axis] || size === 1 || right[axis] === 1) return Math.max(size, right[axis]);
    const rule = 'counted from the last axis, sizes must be equal or 1';
    throw shapeMismatch(operation, `${showShape(a)} and ${showShape(b)} differ, and ${rule}`);
  });
}

/** For each element of a shape in order, the sum over its axes of `part(axis, index)`. */
export function sumOverAxes(shape: Shape, part: (axis: number, index: number) => number): Float64Array {
  let sums = new Float64Array(1);
  shape.forEach((size, axis) => {
    const parts = Float64Array.from({ length: size }, (_, index) => part(axis, index));
    const next = new Float64Array(sums.length * size);
    for (let outer = 0, at = 0; outer < sums.length; outer++) {
      for (let index = 0; index < size; index++) next[at++] = sums[outer] + parts[index];
    }
    sums = next;
  });
  return sums;
}

export const stridesOf = (shape: Shape): number[] => shape.map((_, axis) => sizeOf(shape.slice(axis + 1)));

/** For each axis of `shape`, the stride of an operand that broadcasts to it. */
export function broadcastStrides(shape: Shape, operand: Shape): number[] {
  const sizes = toRank(operand, shape.length);
  return stridesOf(sizes).map((stride, axis) => (sizes[axis] === 1 ? 0 : stride));
}

/** For each element of `shape`, the element of an operand that broadcasts to it. */
export function broadcastIndices(shape: Shape, operand: Shape): Float64Array {
  const strides = broadcastStrides(shape, operand);
  return sumOverAxes(shape, (axis, index) => index * strides[axis]);
}
