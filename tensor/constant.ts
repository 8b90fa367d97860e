import { createHash } from 'node:crypto';
import { valuesOf, variableOf } from '../he/linear/plain-tensor.js';
import type { Floats, PlainTensor, Striding, TensorStore, Variable } from '../he/linear/plain-tensor.js';
import { broadcastStrides, sizeOf, stridesOf, sumOverAxes, withAxis, type Shape } from './shape.js';

export type { Floats };

/** Public numbers, or the worker's own. Planning and the dry run read none that is stored. */
export interface Constant {
  readonly shape: Shape;
  /** Constants of one name have the same values, so their encodings are cached. One without a name is used once. */
  readonly name?: string;
  /** The largest magnitude among its values, where that is known without reading them. */
  readonly largest?: number;
  /** Its values as data. A table that the host computes has none, and a matrix then holds a copy of it. */
  readonly tensor?: PlainTensor;
  read(): Floats;
}

export const isConstant = (operand: object): operand is Constant => 'read' in operand;

export const tensorOf = (constant: Constant): PlainTensor =>
  constant.tensor ?? { rule: 'given', values: constant.read() };

function holding(tensor: PlainTensor, shape: Shape, name?: string, largest?: number): Constant {
  return { shape, name, largest, tensor, read: () => valuesOf(tensor) };
}

/** Named by its contents, so that nobody can pass one off as another. */
export function constantOf(shape: Shape, values: Float64Array): Constant {
  const name = createHash('sha256').update(shape.join()).update(values).digest('hex');
  const largest = values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  return holding({ rule: 'given', values }, shape, name, largest);
}

export const scalarOf = (value: number): Constant =>
  holding({ rule: 'given', values: Float64Array.of(value) }, [], String(value), Math.abs(value));

/** Tensors by name, such as the weights of a model. */
export interface Store {
  /** Tells one store's encoded tensors from another's. */
  readonly digest: string;
  /** A client has none, and needs none to know the circuit. */
  readonly weights?: TensorStore;
}

export const NO_STORE: Store = { digest: '' };

export function storedConstant({ digest, weights }: Store, name: string, shape: Shape): Constant {
  return holding({ rule: 'stored', name, store: weights }, shape, `${digest} ${name}`);
}

/** A constant that serves one step, such as a mask. */
export function tabulate(shape: Shape, value: (...index: number[]) => number): Constant {
  const read = (): Floats => {
    const values = new Float64Array(sizeOf(shape));
    const index = shape.map(() => 0);
    for (let i = 0; i < values.length; i++) {
      values[i] = value(...index);
      for (let axis = shape.length - 1; axis >= 0 && ++index[axis] === shape[axis]; axis--) index[axis] = 0;
    }
    return values;
  };
  return { shape, read };
}

/** One that differs between the runs of a circuit. `at` gives its values, in a shape that is always the same. */
export function varyingConstant<T>(on: Variable<T>, shape: Shape, at: (value: T) => Constant): Constant {
  return holding({ rule: 'varying', on, compute: () => at(on.value).read() }, shape);
}

/** For values that `make` works out from another constant's. They vary if those do. */
export function derivedConstant(of: Constant | undefined, shape: Shape, make: () => Constant): Constant {
  const on = of?.tensor && variableOf(of.tensor);
  return on ? varyingConstant(on, shape, make) : { shape, read: () => make().read() };
}

/** `change` must be described in full by `suffix`. */
export function mapConstant(of: Constant, suffix: string, change: (value: number) => number): Constant {
  return { shape: of.shape, name: of.name && `${of.name} ${suffix}`, read: () => Float64Array.from(of.read(), change) };
}

/** Calibration multiplies by the same weights for every sample. */
const gained = new WeakMap<Constant, { readonly gain: Constant; readonly product: Constant }>();

/** Each entry times the gain at its place on the last axis. */
export function timesGain(weights: Constant, gain: Constant): Constant {
  if (gained.get(weights)?.gain === gain) return gained.get(weights)!.product;
  const name = weights.name && gain.name && `${weights.name} × ${gain.name}`;
  const largest = weights.largest && gain.largest && weights.largest * gain.largest;
  const product = holding(
    { rule: 'gained', of: tensorOf(weights), gains: tensorOf(gain) },
    weights.shape,
    name,
    largest,
  );
  gained.set(weights, { gain, product });
  return product;
}

const biased = new WeakMap<Constant, Constant>();

/** weights · offset + bias, over the last axis: the bias of a linear map whose input is still to get an offset. */
export function biasAfterOffset(weights: Constant, offset: Constant, bias?: Constant): Constant {
  const name = weights.name && offset.name && `${weights.name} · ${offset.name} + ${bias?.name}`;
  if (name !== undefined && biased.get(weights)?.name === name) return biased.get(weights)!;
  const operands = { matrix: tensorOf(weights), vector: tensorOf(offset), bias: bias && tensorOf(bias) };
  const result = holding({ rule: 'affine', ...operands }, weights.shape.slice(0, -1), name);
  biased.set(weights, result);
  return result;
}

/** A matrix of so many rows, less the mean of each column. */
export function centeredConstant(of: Constant, rows: number): Constant {
  return holding({ rule: 'centered', of: tensorOf(of), rows }, of.shape, of.name && `${of.name} centered ${rows}`);
}

export function stridedConstant(of: Constant, shape: Shape, striding: Striding): Constant {
  const { start, sizes, strides } = striding;
  const inOrder = stridesOf(sizes).every((stride, axis) => sizes[axis] === 1 || stride === strides[axis]);
  if (inOrder && sizeOf(sizes) === sizeOf(of.shape)) return { ...of, shape };
  const name = of.name && `${of.name} from ${start} sizes ${sizes} strides ${strides}`;
  return holding({ rule: 'strided', of: tensorOf(of), ...striding }, shape, name, of.largest);
}

export function broadcastConstant(of: Constant, shape: Shape): Constant {
  return stridedConstant(of, shape, { start: 0, sizes: shape, strides: broadcastStrides(shape, of.shape) });
}

/** One after another along an axis. */
export function joinedConstant(parts: readonly Constant[], axis: number): Constant {
  const length = parts.reduce((sum, { shape }) => sum + shape[axis], 0);
  const shape = withAxis(parts[0].shape, axis, length);
  const values = new Float64Array(sizeOf(shape));
  const strides = stridesOf(shape);
  let start = 0;
  for (const part of parts) {
    const own = part.read();
    sumOverAxes(part.shape, (i, index) => index * strides[i]).forEach((at, i) => (values[start + at] = own[i]));
    start += part.shape[axis] * strides[axis];
  }
  return constantOf(shape, values);
}

/** Axis i of the result is axis `axes[i]` of the source, or a new one of size 1. Axes left out must have size 1. */
export type Axes = readonly (number | undefined)[];

export const viewShape = (shape: Shape, axes: Axes): Shape =>
  axes.map((axis) => (axis === undefined ? 1 : shape[axis]));

export function viewValues(values: Floats, shape: Shape, axes: Axes): Float64Array {
  const strides = stridesOf(shape);
  return sumOverAxes(viewShape(shape, axes), (i, index) => index * (strides[axes[i]!] ?? 0)).map((at) => values[at]);
}

export function viewConstant(of: Constant, axes: Axes): Constant {
  const shape = viewShape(of.shape, axes);
  const strides = axes.map((axis) => stridesOf(of.shape)[axis!] ?? 0);
  return stridedConstant(of, shape, { start: 0, sizes: shape, strides });
}
