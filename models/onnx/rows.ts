import { unsupported } from './graph.js';
import type { MaskTest } from './mask.js';
import type { Runtime, RuntimeTensor } from './runtime.js';
import type { SoftmaxStep } from './split.js';

/** The input of one softmax node, row after row. Row r belongs to head floor(r / rowsPerHead) mod heads. */
export interface ScoreRows {
  readonly scores: Float32Array | Float64Array;
  readonly dim: number;
  /** In a graph that merges the batch and the heads into one axis, this counts both. */
  readonly heads: number;
  readonly rowsPerHead: number;
  /** Which scores are masked places; by default those near the usual mask constants. */
  readonly isMasked?: MaskTest;
}

const product = (dims: readonly number[]): number => dims.reduce((a, b) => a * b, 1);

function layout(dims: readonly number[], { axis, flattens }: SoftmaxStep): { dim: number; stride: number } {
  const [size, ...after] = dims.slice(axis);
  return flattens ? { dim: size * product(after), stride: 1 } : { dim: size, stride: product(after) };
}

export function toRows(tensor: RuntimeTensor, step: SoftmaxStep): ScoreRows {
  const { dims } = tensor;
  const { dim, stride } = layout(dims, step);
  const scores = transpose(readFloats(tensor), dim, stride);
  if (dims.length < 3 || stride !== 1 || dim !== dims.at(-1)) return { scores, dim, heads: 1, rowsPerHead: 1 };
  return { scores, dim, heads: dims.length === 3 ? dims[0] : product(dims.slice(1, -2)), rowsPerHead: dims.at(-2)! };
}

/** Gives rows the type and layout of the tensor that `toRows` took. */
export function fromRows(runtime: Runtime, rows: Float64Array, like: RuntimeTensor, step: SoftmaxStep): RuntimeTensor {
  const { dim, stride } = layout(like.dims, step);
  const values = transpose(rows, stride, dim);
  if (like.type === 'float16') return new runtime.Tensor(like.type, new Uint16Array(values.map(toHalf)), like.dims);
  return new runtime.Tensor(like.type, like.type === 'float32' ? new Float32Array(values) : values, like.dims);
}

/** Transposes each block of `height` by `width` values. */
function transpose<T extends Float32Array | Float64Array>(values: T, height: number, width: number): T {
  if (height === 1 || width === 1) return values;
  const result = values.slice() as T;
  for (let block = 0; block < values.length; block += height * width) {
    for (let y = 0; y < height; y++) {
      for (let x = 0; x < width; x++) result[block + x * height + y] = values[block + y * width + x];
    }
  }
  return result;
}

let halves: Float32Array | undefined;

export function readFloats({ type, data }: RuntimeTensor): Float32Array | Float64Array {
  if (type === 'float32' || type === 'float64') return data as Float32Array | Float64Array;
  if (type !== 'float16') throw unsupported(`its scores are of type ${type}`, 'Use a float32 or float16 file.');
  // Newer versions of Node have a Float16Array; older ones hand over the bits.
  const values = new Float32Array(data as ArrayLike<number>);
  if (data instanceof Uint16Array) {
    halves ??= new Float32Array(0x10000).map((_, bits) => fromHalf(bits));
    for (let i = 0; i < data.length; i++) values[i] = halves[data[i]];
  }
  return values;
}

export function fromHalf(bits: number): number {
  const sign = bits & 0x8000 ? -1 : 1;
  const exponent = (bits >> 10) & 31;
  const fraction = bits & 1023;
  if (exponent === 31) return fraction ? NaN : sign * Infinity;
  return exponent === 0 ? sign * fraction * 2 ** -24 : sign * (1024 + fraction) * 2 ** (exponent - 25);
}

export function toHalf(value: number): number {
  const size = Math.abs(value);
  const exponent = Math.max(Math.floor(Math.log2(size)), -14);
  // A fraction that rounds up to 2048 carries into the exponent, as it should.
  const bits = size >= 65520 ? 0x7c00 : (exponent + 14) * 1024 + Math.round(size * 2 ** (10 - exponent));
  return (value < 0 ? 0x8000 : 0) | bits;
}
