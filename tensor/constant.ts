import { createHash } from 'node:crypto';
import { lazy } from '../support/lazy.js';
import { multiplyRows } from './float-matmul.js';
import { sizeOf, stridesOf, sumOverAxes, type Shape } from './shape.js';

export type Floats = Float32Array | Float64Array;

/** Public numbers, or the worker's own. Compiling and the dry run never read them. */
export interface Constant {
  readonly shape: Shape;
  /** Constants of one name have the same values, so their encodings are cached. One without a name is used once. */
  readonly name?: string;
  /** The largest magnitude among its values, where that is known without reading them. */
  readonly largest?: number;
  read(): Floats;
}

export const isConstant = (operand: object): operand is Constant => 'read' in operand;

/** Named by its contents, so that nobody can pass one off as another. */
export function constantOf(shape: Shape, values: Float64Array): Constant {
  const name = createHash('sha256').update(shape.join()).update(values).digest('hex');
  const largest = values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  return { shape, name, largest, read: () => values };
}

export const scalarOf = (value: number): Constant => ({
  shape: [],
  name: String(value),
  largest: Math.abs(value),
  read: () => Float64Array.of(value),
});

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

/** `change` must be described in full by `suffix`. */
export function mapConstant(of: Constant, suffix: string, change: (value: number) => number): Constant {
  return { shape: of.shape, name: of.name && `${of.name} ${suffix}`, read: () => Float64Array.from(of.read(), change) };
}

/** Calibration multiplies by the same weights for every sample. */
const gained = new WeakMap<Constant, { readonly gain: Constant; readonly product: Constant }>();

/** Each entry times the gain at its place on the last axis. */
export function timesGain(weights: Constant, gain: Constant): Constant {
  if (gained.get(weights)?.gain === gain) return gained.get(weights)!.product;
  const read = lazy(() => {
    const [values, gains] = [new Float64Array(weights.read()), gain.read()];
    for (let start = 0; start < values.length; start += gains.length) {
      for (let i = 0; i < gains.length; i++) values[start + i] *= gains[i];
    }
    return values;
  });
  const largest = weights.largest && gain.largest && weights.largest * gain.largest;
  const product = {
    shape: weights.shape,
    largest,
    name: weights.name && gain.name && `${weights.name} × ${gain.name}`,
    read,
  };
  gained.set(weights, { gain, product });
  return product;
}

const biased = new WeakMap<Constant, Constant>();

/** weights · offset + bias, over the last axis: the bias of a linear map whose input is still to get an offset. */
export function biasAfterOffset(weights: Constant, offset: Constant, bias?: Constant): Constant {
  const name = weights.name && offset.name && `${weights.name} · ${offset.name} + ${bias?.name}`;
  if (name !== undefined && biased.get(weights)?.name === name) return biased.get(weights)!;
  const read = lazy(() => {
    const products = multiplyRows(Float64Array.from(offset.read()), weights.read(), sizeOf(offset.shape));
    const added = bias?.read();
    return added ? products.map((product, i) => product + added[i]) : products;
  });
  const result = { shape: weights.shape.slice(0, -1), name, read };
  biased.set(weights, result);
  return result;
}

/** Tensors by name, such as the weights of a model. */
export interface Store {
  /** Tells one store's encoded tensors from another's. */
  readonly digest: string;
  /** A client has none, and needs none to know the circuit. */
  readonly weights?: { read(name: string): Floats };
}

export const NO_STORE: Store = { digest: '' };

export function storedConstant({ digest, weights }: Store, name: string, shape: Shape): Constant {
  return { shape, name: `${digest} ${name}`, read: lazy(() => weights!.read(name)) };
}

/** Picks the values at start + Σ index · stride, for each index within `sizes` in order. */
export interface Striding {
  readonly start: number;
  readonly sizes: Shape;
  readonly strides: readonly number[];
}

export function stridedConstant(of: Constant, shape: Shape, { start, sizes, strides }: Striding): Constant {
  const inOrder = stridesOf(sizes).every((stride, axis) => sizes[axis] === 1 || stride === strides[axis]);
  if (inOrder && sizeOf(sizes) === sizeOf(of.shape)) return { ...of, shape };
  const read = lazy(() => {
    const values = of.read();
    const picked = values instanceof Float32Array ? new Float32Array(sizeOf(sizes)) : new Float64Array(sizeOf(sizes));
    const length = sizes.at(-1)!;
    const step = strides.at(-1)!;
    sumOverAxes(sizes.slice(0, -1), (axis, index) => index * strides[axis]).forEach((first, row) => {
      for (let i = 0; i < length; i++) picked[row * length + i] = values[start + first + i * step];
    });
    return picked;
  });
  return { shape, name: of.name && `${of.name} from ${start} sizes ${sizes} strides ${strides}`, read };
}

/** A matrix of so many rows, less the mean of each column. A vector is one column. */
export function centered(values: Floats, rows = values.length): Float64Array {
  const means = new Float64Array(values.length / rows);
  const result = new Float64Array(values.length);
  for (let start = 0; start < values.length; start += means.length) {
    for (let i = 0; i < means.length; i++) means[i] += values[start + i] / rows;
  }
  for (let start = 0; start < values.length; start += means.length) {
    for (let i = 0; i < means.length; i++) result[start + i] = values[start + i] - means[i];
  }
  return result;
}

export function centeredConstant(of: Constant, rows: number): Constant {
  return {
    shape: of.shape,
    name: of.name && `${of.name} centered ${rows}`,
    read: lazy(() => centered(of.read(), rows)),
  };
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
  const read = (): Floats => viewValues(of.read(), of.shape, axes);
  return { ...of, shape: viewShape(of.shape, axes), name: of.name && `${of.name} axes ${axes.join()}`, read };
}
