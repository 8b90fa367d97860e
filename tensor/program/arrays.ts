// Between a caller's nested arrays and flat row-major ones.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { FloatTensor } from '../floats.js';
import { sameShape, showShape, sizeOf, type Shape } from '../shape.js';
import type { Numbers } from './types.js';

export const MAX_RANK = 6;
/** Half a gigabyte of doubles. */
const MAX_VALUES = 2 ** 26;

const ADDITIVE_MASK = 'If it is an additive mask, give the softmax `mask` with true where this one has 0.';

const isList = (value: unknown): value is ArrayLike<unknown> =>
  Array.isArray(value) || (ArrayBuffer.isView(value) && 'length' in value);

/** Never the value itself, which may be a secret. */
function kindOf(value: unknown): string {
  if (isList(value)) return `an array of ${value.length}`;
  if (typeof value !== 'number') return typeof value;
  return Number.isFinite(value) ? 'a number' : String(value);
}

function shapeOf(name: string, values: unknown): Shape {
  const shape: number[] = [];
  for (let first = values; isList(first); first = first[0]) {
    shape.push(first.length);
    if (shape.length > MAX_RANK) throw badArgument(name, `of at most ${MAX_RANK} axes`, 'more');
  }
  if (sizeOf(shape) === 0) throw badArgument(name, 'without an empty array', shape);
  if (sizeOf(shape) <= MAX_VALUES) return shape;
  throw new CiphermaxError('TOO_LARGE', `The shape of ${name}, ${showShape(shape)}, has over 2^26 values. Split it.`);
}

/** As in "[2][0]". */
export function showIndex(shape: Shape, element: number): string {
  return shape.map((size, axis) => `[${Math.floor(element / sizeOf(shape.slice(axis + 1))) % size}]`).join('');
}

/** A copy. `name` is what messages call the values. With `flags`, true and false count as 1 and 0. */
export function flatten(name: string, values: unknown, flags = false): FloatTensor {
  const shape = shapeOf(name, values);
  const data = new Float64Array(sizeOf(shape));
  let next = 0;
  const refuse = (axis: number, expected: string, value: unknown): never => {
    const place = showIndex(shape.slice(0, axis), next / sizeOf(shape.slice(axis)));
    const message = `Expected ${name}${place && ` at ${place}`} to be ${expected}, received ${kindOf(value)}.`;
    const hides = typeof value === 'number' && (flags ? value < 0 : value === -Infinity);
    throw new CiphermaxError('BAD_ARGUMENT', hides ? `${message} ${ADDITIVE_MASK}` : message);
  };
  const visit = (value: unknown, axis: number): void => {
    if (axis < shape.length) {
      if (!isList(value) || value.length !== shape[axis]) return refuse(axis, `an array of ${shape[axis]}`, value);
      for (let i = 0; i < value.length; i++) visit(value[i], axis + 1);
      return;
    }
    const isValid = flags ? [true, false, 0, 1].includes(value as number) : Number.isFinite(value);
    if (!isValid) refuse(axis, flags ? 'true, false, 1 or 0' : 'a finite number', value);
    data[next++] = Number(value);
  };
  visit(values, 0);
  return { shape, data };
}

export function nest({ shape, data }: FloatTensor): Numbers {
  let next = 0;
  const build = (axis: number): Numbers =>
    axis === shape.length ? data[next++] : Array.from({ length: shape[axis] }, () => build(axis + 1));
  return build(0);
}

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !isList(value);

/** The values of some named inputs, in their order. `owner` is "the inputs" or a sample. */
export function readInputs(
  owner: string,
  given: unknown,
  inputs: readonly { readonly name: string; readonly shape: Shape; readonly fewerRows?: true }[],
): FloatTensor[] {
  const names = inputs.map(({ name }) => name);
  const keys = isRecord(given) ? Object.keys(given) : undefined;
  if (keys?.length !== names.length || !names.every((name) => keys.includes(name))) {
    throw badArgument(owner, `an object with exactly ${names.join(', ')}`, keys ?? kindOf(given));
  }
  return inputs.map(({ name, shape, fewerRows }) => {
    const value = flatten(`${name} in ${owner}`, (given as Record<string, unknown>)[name]);
    const isShorter = value.shape[0] < shape[0] && sameShape(value.shape.slice(1), shape.slice(1));
    if (sameShape(value.shape, shape) || (fewerRows && isShorter)) return value;
    const wanted = `${showShape(shape)}, as in the first sample${fewerRows ? ', or with fewer rows' : ''}`;
    throw badArgument(`the shape of ${name} in ${owner}`, wanted, value.shape);
  });
}
