import { float16Values, toFloat16 } from '../../support/float16.js';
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
  if (like.type === 'float16') return new runtime.Tensor(like.type, new Uint16Array(values.map(toFloat16)), like.dims);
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

export function readFloats({ type, data }: RuntimeTensor): Float32Array | Float64Array {
  if (type === 'float32' || type === 'float64') return data as Float32Array | Float64Array;
  if (type !== 'float16') throw unsupported(`its scores are of type ${type}`, 'Use a float32 or float16 file.');
  // Newer versions of Node have a Float16Array; older ones hand over the bits.
  const values = new Float32Array(data as ArrayLike<number>);
  if (data instanceof Uint16Array) {
    const halves = float16Values();
    for (let i = 0; i < data.length; i++) values[i] = halves[data[i]];
  }
  return values;
}
