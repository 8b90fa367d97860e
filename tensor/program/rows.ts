// A program takes fewer rows of an input if each reaches only the same row of the outputs. The client then fills the
// input up, and drops what the filling gave.
import type { Axes, Constant } from '../constant.js';
import type { MoveTerm, Primitives, Shaped } from '../primitives.js';
import { sizeOf, type Shape } from '../shape.js';
import { SHAPES_ONLY } from '../shapes-only.js';
import { replay, type Trace } from './trace.js';

/** The axis along which a value has the rows of the input that is followed. Absent if that input does not reach it. */
type RowAxis = number | 'mixed' | undefined;

interface Followed extends Shaped {
  readonly rows?: RowAxis;
}

const joined = (a: RowAxis, b: RowAxis): RowAxis => ((a ?? b) === (b ?? a) ? (a ?? b) : 'mixed');

/** After a step that reaches across some axes. */
const across = (rows: RowAxis, reaches: (axis: number) => boolean): RowAxis =>
  typeof rows === 'number' && reaches(rows) ? 'mixed' : rows;

/** After a step that gives an axis another number, or −1. */
function renumbered(rows: RowAxis, numberOf: (axis: number) => number): RowAxis {
  if (typeof rows !== 'number') return rows;
  return numberOf(rows) < 0 ? 'mixed' : numberOf(rows);
}

const same = (_: string, x: Followed): Followed => x;

function ofDecoders(): never {
  throw new RangeError('A program has no cache.');
}

const FOLLOWING: Primitives<Followed> = {
  view: (x, axes: Axes) => ({ ...SHAPES_ONLY.view(x, axes), rows: renumbered(x.rows, (axis) => axes.indexOf(axis)) }),
  regroup(x, shape: Shape) {
    const isSame = (axis: number, other: number): boolean =>
      shape[other] === x.shape[axis] && sizeOf(shape.slice(other)) === sizeOf(x.shape.slice(axis));
    return { shape, rows: renumbered(x.rows, (axis) => shape.findIndex((_, other) => isSame(axis, other))) };
  },
  move: (_, x, shape: Shape, terms: readonly MoveTerm[]) => ({
    shape,
    rows: across(x.rows, (axis) => terms.some(({ shift }) => shift?.axis === axis)),
  }),
  matmul: (key, x, weights: Constant, contracted) => ({
    ...SHAPES_ONLY.matmul(key, x, weights, contracted),
    rows: across(x.rows, (axis) => axis >= x.shape.length - contracted),
  }),
  add: (key, a, b, sign) => ({ ...SHAPES_ONLY.add(key, a, b, sign), rows: joined(a.rows, b.rows) }),
  addConstant: (key, x, constant) => ({ ...SHAPES_ONLY.addConstant(key, x, constant), rows: x.rows }),
  multiply: (key, a, b, summedAxis) => ({
    ...SHAPES_ONLY.multiply(key, a, b, summedAxis),
    rows: across(joined(a.rows, b.rows), (axis) => axis === summedAxis),
  }),
  sum: (key, x, summed) => ({ ...SHAPES_ONLY.sum(key, x, summed), rows: across(x.rows, (axis) => axis === summed) }),
  apply: same,
  relu: same,
  softmax: (_key, { shape, rows }, _mask, _domain, seen) => ({
    shape,
    rows: across(joined(rows, seen?.rows), (axis) => axis === shape.length - 1),
  }),
  attention(_, { shape, rows }, k, v) {
    const ofKeys = across(joined(k.rows, v.rows), (axis) => axis === 0);
    return { shape, rows: across(joined(rows, ofKeys), (axis) => axis === shape.length - 1) };
  },
  approximate: (x) => x,
  place: ofDecoders,
  extend: ofDecoders,
};

/** Which inputs may have fewer rows, all alike, and which outputs then have. */
export function rowsOf(trace: Trace): Record<'inputs' | 'outputs', boolean[]> {
  const reached = trace.inputs.map(({ shape: [count = 1] }, input) => {
    if (count === 1) return undefined;
    const given = trace.inputs.map(({ shape }, i) => ({ shape, rows: i === input ? 0 : undefined }));
    const axes = replay<Followed>(trace, FOLLOWING, given, new Map()).map(({ rows }) => rows);
    return axes.includes(0) && axes.every((axis) => !axis) ? axes : undefined;
  });
  const count = trace.inputs.find((_, i) => reached[i])?.shape[0];
  const inputs = trace.inputs.map(({ shape }, i) => reached[i] !== undefined && shape[0] === count);
  const outputs = trace.outputs.map((_, output) => inputs.some((has, i) => has && reached[i]![output] === 0));
  return { inputs, outputs };
}
