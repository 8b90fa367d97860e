import { floatKernels } from '../he/floats.js';

function multiples(count: number, step: number): Int32Array {
  const values = new Int32Array(count);
  for (let i = 0; i < count; i++) values[i] = i * step;
  return values;
}

/** x · weightsᵀ, for rows of `inner` values in both. Calibrating a model is mostly this. */
export function multiplyRows(x: Float64Array, weights: Float32Array | Float64Array, inner: number): Float64Array {
  const rows = x.length / inner;
  const outputs = weights.length / inner;
  const bands = new Int32Array(4 * outputs);
  for (let output = 0; output < outputs; output++) {
    bands[4 * output] = output;
    bands[4 * output + 1] = output * inner;
    bands[4 * output + 3] = inner;
  }
  const columns = multiples(inner, 1);
  const plan = {
    bands,
    sources: columns,
    columns,
    shifts: multiples(rows, inner),
    outShifts: multiples(rows, outputs),
  };
  const out = new Float64Array(rows * outputs);
  floatKernels().multiplyBands(out, x, weights, plan, 1);
  return out;
}
