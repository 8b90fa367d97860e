// The primitives on shapes alone. Running a function on them tells what it is made of, and computes nothing.
import { viewShape, type Axes, type Constant } from './constant.js';
import type { Primitives, Shaped } from './primitives.js';
import { broadcastShape, withAxis, type Shape } from './shape.js';

export interface KeyedShape extends Shaped {
  /** Under which its range would be recorded. */
  readonly key?: string;
}

const joint = (key: string, a: Shaped, b: Shaped): KeyedShape => ({
  key,
  shape: broadcastShape(key, a.shape, b.shape),
});
const alike = (key: string, { shape }: Shaped): KeyedShape => ({ key, shape });

export const SHAPES_ONLY: Primitives<KeyedShape> = {
  view: (x, axes: Axes) => ({ ...x, shape: viewShape(x.shape, axes) }),
  regroup: (x, shape: Shape) => ({ ...x, shape }),
  move: (key, _, shape) => ({ key, shape }),
  matmul: (key, x, weights: Constant, contracted) => ({
    key,
    shape: [...x.shape.slice(0, -contracted), ...weights.shape.slice(0, -contracted)],
  }),
  add: joint,
  addConstant: joint,
  multiply(key, a, b, summedAxis) {
    const { shape } = joint(key, a, b);
    return { key, shape: summedAxis === undefined ? shape : withAxis(shape, summedAxis, 1) };
  },
  sum: (key, x, axis) => ({ key, shape: withAxis(x.shape, axis, 1) }),
  apply: alike,
  relu: alike,
  softmax: alike,
  attention: alike,
  approximate: (x) => x,
  place: (x, start) => ({ shape: withAxis(x.shape, 0, start + x.shape[0]) }),
  extend: (key, _, placed) => alike(key, placed),
};
