// The `t` that a program's function gets. It checks each call in the caller's own terms, and records it.
import { readMask } from '../../attention/softmax/mask.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { constantOf, scalarOf, type Constant } from '../constant.js';
import type { FloatTensor } from '../floats.js';
import { checkBroadcastsTo, type Operations, type Factored } from '../operations.js';
import { span } from '../packing/layout.js';
import type { Shaped } from '../primitives.js';
import { intervalOf, type Interval } from '../ranges.js';
import { broadcastShape, sameShape, shapeMismatch, showShape, sizeOf, withAxis, type Shape } from '../shape.js';
import { addedMaskOf } from './added-mask.js';
import { flatten, isRecord, MAX_RANK, nest } from './arrays.js';
import { attention, divide, matmul, max, subtract, swapLastTwo, tensorFirst } from './composite.js';
import { flagsBehind } from './flags.js';
import { floatsOf } from './scaling/sizes.js';
import { isHandle, type Computation, type Compute, type Reference, type Tracer } from './trace.js';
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

type Unary = <V extends Shaped>(t: Operations<V>, x: Factored<V>, declared: Parameters<Compute>[2]) => Factored<V>;

const unary =
  (compute: Unary): Compute =>
  <V extends Shaped>(t: Operations<V>, [x]: readonly unknown[], declared: Parameters<Compute>[2]) =>
    compute(t, x as Factored<V>, declared);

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
  if (isHandle(mask)) {
    const remedy = 'Give nested arrays or a function, or write it with t.matmul and t.softmax.';
    throw new CiphermaxError('BAD_ARGUMENT', `The mask of ${name} is a tensor, which only t.softmax takes. ${remedy}`);
  }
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

function reduction(call: Call, kind: 'sum' | 'mean' | 'max', axis: unknown, options: unknown): Compute {
  const { keepDims = false } = optionsOf(call, options, ['keepDims']);
  if (typeof keepDims !== 'boolean') throw badArgument(`keepDims of ${call.name}`, 'true or false', keepDims);
  const all = span(0, call.shapes[0].length);
  const axes = axis === undefined ? all : [axisOf(call, axis)];
  const kept = all.filter((i) => keepDims || !axes.includes(i));
  return unary((t, x) => {
    const reduced = (held: typeof x, i: number): typeof x => (kind === 'max' ? max(t, held, i) : t[kind](held, i));
    return t.view(axes.filter((i) => x.shape[i] > 1).reduce(reduced, x), kept);
  });
}

function reshaping({ name, shapes: [from] }: Call, given: unknown): Compute {
  const isSize = (size: unknown): boolean => Number.isInteger(size) && (size === -1 || (size as number) > 0);
  const isList = Array.isArray(given) && given.length <= MAX_RANK && Array.from(given).every(isSize);
  if (!isList || given.indexOf(-1) !== given.lastIndexOf(-1)) {
    throw badArgument(`the shape of ${name}`, `at most ${MAX_RANK} sizes, of which one may be -1`, given);
  }
  const shape: Shape = given.map((size) => (size === -1 ? sizeOf(from) / -sizeOf(given) : size));
  if (!shape.every(Number.isInteger) || sizeOf(shape) !== sizeOf(from)) {
    throw shapeMismatch(name, `the ${sizeOf(from)} values of ${showShape(from)} do not fill ${showShape(given)}`);
  }
  return unary((t, x) => t.regroup(x, shape));
}

function slicing(call: Call, givenAxis: unknown, givenStart: unknown, givenEnd: unknown): Compute {
  const axis = axisOf(call, givenAxis);
  const size = call.shapes[0][axis];
  const placeOf = (role: string, given: unknown): number => {
    if (typeof given === 'number' && Number.isInteger(given) && Math.abs(given) <= size) {
      return given < 0 ? given + size : given;
    }
    throw badArgument(`the ${role} of ${call.name}`, `a whole number from ${-size} to ${size}`, given);
  };
  const start = placeOf('start', givenStart);
  const count = placeOf('end', givenEnd ?? size) - start;
  if (count < 1) throw badArgument(`the end of ${call.name}`, `after its start, ${start}`, givenEnd ?? size);
  return unary((t, x) => (count === size ? x : t.cut(x, axis, start, count)));
}

function joining(call: Call, givenAxis: unknown): Compute {
  const { name, shapes } = call;
  const axis = axisOf(call, givenAxis ?? 0);
  if (shapes.some((shape) => !sameShape(withAxis(shape, axis, 1), withAxis(shapes[0], axis, 1)))) {
    throw shapeMismatch(name, `${shapes.map(showShape).join(', ')} may differ only on axis ${axis}`);
  }
  return shapes.length === 1 ? unary((_, x) => x) : (t, parts) => t.concat(parts, axis);
}

function application({ name }: Call, f: unknown): Compute {
  if (typeof f !== 'function') throw badArgument(`the function of ${name}`, 'a function of one number', typeof f);
  return unary((t, x, [domain]) => t.apply(x, { f: (value) => f(value), domain }));
}

function softmax(call: Call, options: unknown): Computation {
  needAxes(call);
  const { name, tracer, operands, shapes } = call;
  const [shape] = shapes;
  const given = optionsOf(call, options, ['mask']).mask;
  const reference = isHandle(given) ? tracer.referenceTo(`the mask of ${name}`, given) : undefined;
  const encrypted = typeof reference === 'number' ? [reference] : [];
  for (const seen of encrypted) checkBroadcastsTo(name, 'the mask', tracer.shapeOf(seen), shape);
  const flags = encrypted.flatMap((seen) => flagsBehind(tracer, name, seen));
  const visible = typeof reference === 'object' ? nest(floatsOf(reference)) : given;
  const mask = encrypted.length > 0 ? undefined : maskOf(call, visible, shape);
  const added = shape.at(-1) === 1 ? undefined : addedMaskOf(tracer, operands[0], mask);
  const compute: Compute = <V extends Shaped>(
    t: Operations<V>,
    tensors: readonly unknown[],
    [domain]: Parameters<Compute>[2],
  ) => {
    const [x, seen] = tensors as [Factored<V>, Factored<V>?];
    // The softmax of one score is 1.
    if (shape.at(-1) === 1) return t.add(t.multiply(x, scalarOf(0)), seen ?? mask ?? scalarOf(1));
    if (!added) return t.softmax(x, mask, domain, seen);
    const biased: Interval | undefined = domain && [domain[0] + intervalOf(added.bias.read())[0], domain[1]];
    return t.softmax(t.add(x, added.bias), added.mask, biased, seen);
  };
  return { operands: [added?.scores ?? operands[0], ...encrypted], compute, maxSpread: added?.maxSpread, flags };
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
  const butTokens = (shape: Shape): Shape => shape.toSpliced(-2, 1);
  if (
    ![2, 3].includes(q.length) ||
    k.length !== q.length ||
    !sameShape(butTokens(q), butTokens(k)) ||
    !sameShape(k, v)
  ) {
    const wanted = '[queries, width], [keys, width] and [keys, width], or all with the same batch axis in front';
    throw shapeMismatch(name, `it takes ${wanted}, and got ${shapes.map(showShape).join(', ')}`);
  }
  const width = q.at(-1)!;
  const { heads = 1, mask } = optionsOf(call, options, ['heads', 'mask']);
  if (typeof heads !== 'number' || !Number.isInteger(heads) || heads < 1 || width % heads !== 0) {
    throw badArgument(`the heads of ${name}`, `a whole number that divides the width, ${width}`, heads);
  }
  const seen = maskOf(call, mask, [...q.slice(0, -1), k.at(-2)!]);
  return <V extends Shaped>(t: Operations<V>, tensors: readonly unknown[]) =>
    attention(t, tensors as Factored<V>[], heads, seen);
}

export function toolkitFor(tracer: Tracer): TensorOperations {
  /** The first arguments are so many operands, or a list of them, and `check` gets the others. */
  const operation =
    (kind: string, given: number | 'list', check: (call: Call, ...rest: unknown[]) => Compute | Computation) =>
    (...args: unknown[]): Handle => {
      const name = tracer.name(kind);
      const count = given === 'list' ? 1 : given;
      const parts = given === 'list' ? args[0] : span(0, count).map((i) => args[i]);
      if (!Array.isArray(parts) || parts.length === 0) {
        throw badArgument(`the operands of ${name}`, 'in one list, such as [a, b]', typeof parts);
      }
      const role = (i: number): string =>
        given === 'list'
          ? `operand ${i + 1} of ${name}`
          : `the ${count > 1 ? `${ORDINALS[i]} ` : ''}operand of ${name}`;
      const operands = Array.from(parts, (part, i) => tracer.referenceTo(role(i), part));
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
    max: operation('max', 1, (call, axis, options) => reduction(call, 'max', axis, options)),
    reshape: operation('reshape', 1, reshaping),
    slice: operation('slice', 1, slicing),
    concat: operation('concat', 'list', joining),
    relu: operation('relu', 1, () => unary((t, x) => t.relu(x))),
    apply: operation('apply', 1, application),
    softmax: operation('softmax', 1, softmax),
    rmsNorm: operation('rmsNorm', 1, (call, options) => norm(call, false, options)),
    layerNorm: operation('layerNorm', 1, (call, options) => norm(call, true, options)),
    attention: operation('attention', 3, attending),
  };
  return Object.freeze(toolkit) as TensorOperations;
}
