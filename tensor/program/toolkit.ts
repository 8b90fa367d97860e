// The `t` that a program's function gets. It checks each call in the caller's own terms, and records it.
import { readMask } from '../../attention/softmax/mask.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { constantOf, scalarOf, type Constant } from '../constant.js';
import type { FloatTensor } from '../floats.js';
import { checkBroadcastsTo, type Operations, type Tensor } from '../operations.js';
import { span } from '../packing/layout.js';
import type { Shaped } from '../primitives.js';
import { intervalOf, type Interval } from '../ranges.js';
import { broadcastShape, sameShape, shapeMismatch, showShape, sizeOf, type Shape } from '../shape.js';
import { addedMaskOf, type AddedMask } from './added-mask.js';
import { flatten, isRecord } from './arrays.js';
import { attention, divide, matmul, subtract, swapLastTwo, tensorFirst } from './composite.js';
import type { Computation, Compute, Reference, Tracer } from './trace.js';
import type { Tensor as Handle, TensorOperations } from './types.js';

const DEFAULT_EPSILON = 1e-5;
const ORDINALS = ['first', 'second', 'third'];

/** One call of an operation, with its operands read. */
interface Call {
  readonly name: string;
  readonly operands: readonly Reference[];
  readonly shapes: readonly Shape[];
  readonly tracer: Tracer;
}

type Unary = <V extends Shaped>(t: Operations<V>, x: Tensor<V>, declared: Parameters<Compute>[2]) => Tensor<V>;

const unary =
  (compute: Unary): Compute =>
  <V extends Shaped>(t: Operations<V>, [x]: readonly unknown[], declared: Parameters<Compute>[2]) =>
    compute(t, x as Tensor<V>, declared);

/** Each option changes the result, so any other name is refused. */
function optionsOf({ name }: Call, options: unknown, known: readonly string[]): Record<string, unknown> {
  if (options === undefined) return {};
  const expected = `an object with any of ${known.join(', ')}`;
  if (!isRecord(options)) throw badArgument(`the options of ${name}`, expected, typeof options);
  const other = Object.keys(options).find((key) => !known.includes(key) && options[key] !== undefined);
  if (other !== undefined) throw badArgument(`the options of ${name}`, expected, other);
  return options;
}

function needAxes({ name, shapes }: Call, least = 1): void {
  const short = shapes.find(({ length }) => length < least);
  if (short)
    throw shapeMismatch(
      name,
      `it takes at least ${least === 1 ? 'one axis' : 'two axes'}, and got ${showShape(short)}`,
    );
}

function axisOf({ name, shapes: [shape] }: Call, axis: unknown): number {
  const { length } = shape;
  if (typeof axis === 'number' && Number.isInteger(axis) && axis >= -length && axis < length)
    return (axis + length) % length;
  throw badArgument(`the axis of ${name}`, `one of the ${length} that ${showShape(shape)} has`, axis);
}

function answersOf(name: string, mask: (row: number, place: number) => unknown, shape: Shape): FloatTensor {
  const places = shape.at(-1)!;
  const answers = Array.from({ length: sizeOf(shape) }, (_, i) => mask(Math.floor(i / places), i % places));
  return { shape, data: Float64Array.from(readMask(`what the mask of ${name} gives`, answers), Number) };
}

function maskOf({ name }: Call, mask: unknown, scores: Shape): Constant | undefined {
  if (mask === undefined) return undefined;
  const { shape, data } =
    typeof mask === 'function'
      ? answersOf(name, (row, place) => mask(row, place), scores.slice(-2))
      : flatten(`the mask of ${name}`, mask, true);
  checkBroadcastsTo(name, 'the mask', shape, scores);
  if (!data.includes(1)) throw badArgument(`the mask of ${name}`, 'true or 1 for each place that is seen', 'none such');
  return data.includes(0) ? constantOf(shape, data) : undefined;
}

function elementwise({ name, shapes: [a, b] }: Call, compute: Compute): Compute {
  broadcastShape(name, a, b);
  return compute;
}

function division(call: Call): Compute {
  const divisor = call.operands[1];
  if (typeof divisor !== 'number' && divisor.read().includes(0)) {
    throw new CiphermaxError('BAD_ARGUMENT', `The constant divisor of ${call.name} holds a zero. Replace it.`);
  }
  return elementwise(call, (t, operands, declared) => divide(t, operands, declared[1]));
}

function product(call: Call): Compute {
  needAxes(call);
  const [a, b] = call.shapes;
  const columns = a.at(-1);
  const rows = b.at(-2) ?? b[0];
  if (columns !== rows) {
    const sizes = `${showShape(a)} times ${showShape(b)}`;
    throw shapeMismatch(call.name, `in ${sizes}, the left has ${columns} columns, and the right has ${rows} rows`);
  }
  broadcastShape(call.name, a.slice(0, -2), b.slice(0, -2));
  return matmul;
}

function transposition(call: Call, given: unknown): Compute {
  const { length } = call.shapes[0];
  if (given === undefined) needAxes(call, 2);
  const named = Array.isArray(given) ? given.map((axis) => axisOf(call, axis)) : [];
  const axes = given === undefined ? swapLastTwo(length) : named;
  if (axes.length !== length || new Set(axes).size < length) {
    throw badArgument(`the axes of ${call.name}`, `each of the ${length} axes once`, given);
  }
  return unary((t, x) => t.view(x, axes));
}

function reduction(call: Call, kind: 'sum' | 'mean', axis: unknown, options: unknown): Compute {
  const { keepDims = false } = optionsOf(call, options, ['keepDims']);
  if (typeof keepDims !== 'boolean') throw badArgument(`keepDims of ${call.name}`, 'true or false', keepDims);
  const all = span(0, call.shapes[0].length);
  const axes = axis === undefined ? all : [axisOf(call, axis)];
  const kept = all.filter((i) => keepDims || !axes.includes(i));
  return unary((t, x) =>
    t.view(
      axes.reduce((held, i) => (held.shape[i] > 1 ? t[kind](held, i) : held), x),
      kept,
    ),
  );
}

function application({ name }: Call, f: unknown): Compute {
  if (typeof f !== 'function') throw badArgument(`the function of ${name}`, 'a function of one number', typeof f);
  return unary((t, x, [domain]) => t.apply(x, { f: (value) => f(value), domain }));
}

function softmaxAfter({ scores, bias, mask, maxSpread }: AddedMask): Computation {
  const [lowest] = intervalOf(bias.read());
  const biased = (domain?: Interval): Interval | undefined => domain && [domain[0] + lowest, domain[1]];
  const compute = unary((t, x, [domain]) => t.softmax(t.add(x, bias), mask, biased(domain)));
  return { operands: [scores], compute, maxSpread };
}

function softmax(call: Call, options: unknown): Compute | Computation {
  needAxes(call);
  const [shape] = call.shapes;
  const mask = maskOf(call, optionsOf(call, options, ['mask']).mask, shape);
  // The softmax of one score is 1.
  if (shape.at(-1) === 1) return unary((t, x) => t.add(t.multiply(x, scalarOf(0)), mask ?? scalarOf(1)));
  const added = addedMaskOf(call.tracer, call.operands[0], mask);
  return added ? softmaxAfter(added) : unary((t, x, [domain]) => t.softmax(x, mask, domain));
}

function norm(call: Call, centered: boolean, options: unknown): Compute {
  needAxes(call);
  const { name, shapes } = call;
  const { epsilon = DEFAULT_EPSILON, ...given } = optionsOf(call, options, [
    'gain',
    'epsilon',
    ...(centered ? ['bias'] : []),
  ]);
  if (typeof epsilon !== 'number' || !(epsilon >= 0 && epsilon < Infinity)) {
    throw badArgument(`epsilon of ${name}`, 'a number of at least 0', epsilon);
  }
  const [gain, bias] = ['gain', 'bias'].map((key) => {
    if (given[key] === undefined) return undefined;
    const { shape, data } = flatten(`the ${key} of ${name}`, given[key]);
    if (sameShape(shape, shapes[0].slice(-1))) return constantOf(shape, data);
    throw shapeMismatch(name, `the ${key} is ${showShape(shape)}, and the rows have ${shapes[0].at(-1)} values`);
  });
  return unary((t, x) => {
    const normalized = t.rmsNorm(centered ? t.add(x, t.mean(x, x.shape.length - 1), -1) : x, gain, epsilon);
    return bias ? t.add(normalized, bias) : normalized;
  });
}

function attending(call: Call, options: unknown): Compute {
  const { name, operands, shapes } = call;
  const [q, k, v] = shapes;
  if (operands.some((operand) => typeof operand !== 'number')) {
    throw new CiphermaxError(
      'BAD_ARGUMENT',
      `An operand of ${name} is a constant. Write it with t.matmul and t.softmax.`,
    );
  }
  if (q.length !== 2 || k.length !== 2 || q[1] !== k[1] || !sameShape(k, v)) {
    throw shapeMismatch(
      name,
      `it takes [queries, width], [keys, width] and [keys, width], and got ${shapes.map(showShape).join(', ')}`,
    );
  }
  const { heads = 1, mask } = optionsOf(call, options, ['heads', 'mask']);
  if (typeof heads !== 'number' || !Number.isInteger(heads) || heads < 1 || q[1] % heads !== 0) {
    throw badArgument(`the heads of ${name}`, `a whole number that divides the width, ${q[1]}`, heads);
  }
  const seen = maskOf(call, mask, [q[0], k[0]]);
  return <V extends Shaped>(t: Operations<V>, tensors: readonly unknown[]) =>
    attention(t, tensors as Tensor<V>[], heads, seen);
}

export function toolkitFor(tracer: Tracer): TensorOperations {
  /** The first `count` arguments are operands, and `check` gets the others. */
  const operation =
    (kind: string, count: number, check: (call: Call, ...rest: unknown[]) => Compute | Computation) =>
    (...args: unknown[]): Handle => {
      const name = tracer.name(kind);
      const role = (i: number): string => `the ${count > 1 ? `${ORDINALS[i]} ` : ''}operand of ${name}`;
      const operands = span(0, count).map((i) => tracer.referenceTo(role(i), args[i]));
      const call = { name, operands, shapes: operands.map((operand) => tracer.shapeOf(operand)), tracer };
      const rest = args.slice(count);
      if (rest.slice(check.length - 1).some((arg) => arg !== undefined)) {
        throw badArgument(`the arguments of ${name}`, `at most ${count + check.length - 1}`, args.length);
      }
      const checked = check(call, ...rest);
      return tracer.record(name, typeof checked === 'function' ? { operands, compute: checked } : checked);
    };
  const toolkit: Record<keyof TensorOperations, (...args: unknown[]) => Handle> = {
    add: operation('add', 2, (call) => elementwise(call, (t, operands) => t.add(...tensorFirst(operands)))),
    subtract: operation('subtract', 2, (call) => elementwise(call, subtract)),
    multiply: operation('multiply', 2, (call) =>
      elementwise(call, (t, operands) => t.multiply(...tensorFirst(operands))),
    ),
    divide: operation('divide', 2, division),
    matmul: operation('matmul', 2, product),
    transpose: operation('transpose', 1, transposition),
    sum: operation('sum', 1, (call, axis, options) => reduction(call, 'sum', axis, options)),
    mean: operation('mean', 1, (call, axis, options) => reduction(call, 'mean', axis, options)),
    apply: operation('apply', 1, application),
    softmax: operation('softmax', 1, softmax),
    rmsNorm: operation('rmsNorm', 1, (call, options) => norm(call, false, options)),
    layerNorm: operation('layerNorm', 1, (call, options) => norm(call, true, options)),
    attention: operation('attention', 3, attending),
  };
  return Object.freeze(toolkit) as TensorOperations;
}
