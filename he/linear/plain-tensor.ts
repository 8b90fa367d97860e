// Numbers in the clear, as data: given, stored under a name, or a rule on other tensors. A device that has the stored
// ones can follow the rules itself. `valuesOf` follows them on the host.
import { numberOf } from '../../support/identity.js';
import { tableSourceOf } from '../ring/tables.js';

export type Floats = Float32Array | Float64Array;

/** Where tensors are kept, such as the files of a model. */
export interface TensorStore {
  read(name: string): Floats;
}

/** Picks the values at start + Σ index · stride, for each index within `sizes` in order. */
export interface Striding {
  readonly start: number;
  readonly sizes: readonly number[];
  readonly strides: readonly number[];
}

/** What differs between the runs of one circuit, such as a token's position. Each run gives it a new value. */
export interface Variable<T = unknown> {
  value: T;
}

/** Row-major. */
export type PlainTensor =
  | { readonly rule: 'given'; readonly values: Floats }
  /** Whoever only plans a circuit has no store. */
  | { readonly rule: 'stored'; readonly name: string; readonly store?: TensorStore }
  /** The host computes it again whenever the variable has another value. */
  | { readonly rule: 'varying'; readonly on: Variable; readonly compute: () => Floats }
  | ({ readonly rule: 'strided'; readonly of: PlainTensor } & Striding)
  /** Each row times the gains, place by place. */
  | { readonly rule: 'gained'; readonly of: PlainTensor; readonly gains: PlainTensor }
  /** A matrix less the mean of each column. */
  | { readonly rule: 'centered'; readonly of: PlainTensor; readonly rows: number }
  /** matrix · vector + bias */
  | {
      readonly rule: 'affine';
      readonly matrix: PlainTensor;
      readonly vector: PlainTensor;
      readonly bias?: PlainTensor;
    };

function operandsOf(tensor: PlainTensor): PlainTensor[] {
  if (tensor.rule === 'affine') return [tensor.matrix, tensor.vector, ...(tensor.bias ? [tensor.bias] : [])];
  if (tensor.rule === 'gained') return [tensor.of, tensor.gains];
  return 'of' in tensor ? [tensor.of] : [];
}

/** A circuit has one at most. */
export function variableOf(tensor: PlainTensor): Variable | undefined {
  return tensor.rule === 'varying' ? tensor.on : operandsOf(tensor).map(variableOf).find(Boolean);
}

/** On one thread, tensors of one name have the same values. */
export function nameOfTensor(tensor: PlainTensor): string {
  if (tensor.rule === 'given') return tableSourceOf(tensor.values).name;
  if (tensor.rule === 'stored') return JSON.stringify([numberOf(tensor.store!), tensor.name]);
  if (tensor.rule === 'varying') return `varying ${numberOf(tensor)}`;
  const numbers = JSON.stringify(tensor, ['rule', 'start', 'sizes', 'strides', 'rows']);
  return `${numbers}(${operandsOf(tensor).map(nameOfTensor).join()})`;
}

const known = new WeakMap<PlainTensor, { values: Floats; at: unknown }>();

/** They are kept for as long as the tensor lives, so nobody may change them. */
export function valuesOf(tensor: PlainTensor): Floats {
  const at = variableOf(tensor)?.value;
  if (!known.has(tensor) || known.get(tensor)!.at !== at) known.set(tensor, { values: compute(tensor), at });
  return known.get(tensor)!.values;
}

/** For a tensor that outlives its use. `valuesOf` reads it again. */
export function forgetValues(tensor: PlainTensor): void {
  known.delete(tensor);
  operandsOf(tensor).forEach(forgetValues);
}

function compute(tensor: PlainTensor): Floats {
  switch (tensor.rule) {
    case 'given':
      return tensor.values;
    case 'stored':
      return tensor.store!.read(tensor.name);
    case 'varying':
      return tensor.compute();
    case 'strided':
      return strided(valuesOf(tensor.of), tensor);
    case 'gained':
      return gained(valuesOf(tensor.of), valuesOf(tensor.gains));
    case 'centered':
      return centered(valuesOf(tensor.of), tensor.rows);
    case 'affine':
      return affine(valuesOf(tensor.matrix), valuesOf(tensor.vector), tensor.bias && valuesOf(tensor.bias));
  }
}

function strided(values: Floats, { start, sizes, strides }: Striding): Floats {
  const length = sizes.reduce((a, b) => a * b, 1);
  const picked = values instanceof Float32Array ? new Float32Array(length) : new Float64Array(length);
  let next = 0;
  const walk = (axis: number, first: number): void => {
    const size = sizes[axis] ?? 1;
    const stride = strides[axis] ?? 0;
    if (axis < sizes.length - 1) for (let i = 0; i < size; i++) walk(axis + 1, first + i * stride);
    else for (let i = 0; i < size; i++) picked[next++] = values[first + i * stride];
  };
  walk(0, start);
  return picked;
}

function gained(values: Floats, gains: Floats): Float64Array {
  const products = new Float64Array(values);
  for (let start = 0; start < products.length; start += gains.length) {
    for (let i = 0; i < gains.length; i++) products[start + i] *= gains[i];
  }
  return products;
}

/** By default the values are one column. */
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

function affine(matrix: Floats, vector: Floats, bias?: Floats): Float64Array {
  return Float64Array.from({ length: matrix.length / vector.length }, (_, row) => {
    let sum = bias?.[row] ?? 0;
    for (let i = 0; i < vector.length; i++) sum += matrix[row * vector.length + i] * vector[i];
    return sum;
  });
}
