// Products of plain matrices. Calibrating a model is mostly these.
import { floatKernels } from '../he/floats.js';

/** For each of `outer` × `inner` places in order, i · outerStep + j · innerStep. */
function grid(outer: number, outerStep: number, inner = 1, innerStep = 0): Int32Array {
  const values = new Int32Array(outer * inner);
  for (let i = 0, at = 0; i < outer; i++) for (let j = 0; j < inner; j++) values[at++] = i * outerStep + j * innerStep;
  return values;
}

/** The weights of each group are a matrix of `outputs` by `inner`, and these are the steps along the three. */
interface Grouped {
  readonly groups: number;
  readonly outputs: number;
  readonly inner: number;
  readonly steps: { readonly group: number; readonly output: number; readonly inner: number };
}

/** From [rows, groups, inner] to [rows, groups, outputs]. */
function multiplyGroups(x: Float64Array, weights: Float32Array | Float64Array, sizes: Grouped, gain = 1): Float64Array {
  const { groups, outputs, inner, steps } = sizes;
  const rows = x.length / (groups * inner);
  const bands = new Int32Array(4 * groups * outputs);
  for (let target = 0; target < groups * outputs; target++) {
    const group = Math.floor(target / outputs);
    bands[4 * target] = target;
    bands[4 * target + 1] = (target % outputs) * steps.output;
    bands[4 * target + 2] = group * inner;
    bands[4 * target + 3] = (group + 1) * inner;
  }
  const plan = {
    bands,
    sources: grid(groups * inner, 1),
    columns: grid(groups, steps.group, inner, steps.inner),
    shifts: grid(rows, groups * inner),
    outShifts: grid(rows, groups * outputs),
  };
  const out = new Float64Array(rows * groups * outputs);
  floatKernels().multiplyBands(out, x, weights, plan, gain);
  return out;
}

/** x · weightsᵀ, for rows of `inner` values in both. */
export function multiplyRows(x: Float64Array, weights: Float32Array | Float64Array, inner: number): Float64Array {
  const steps = { group: 0, output: inner, inner: 1 };
  return multiplyGroups(x, weights, { groups: 1, outputs: weights.length / inner, inner, steps });
}

/** Keys and values are [keys, groups, width], and scores are [queries, groups, keys]. */
type AttentionSizes = Readonly<Record<'groups' | 'keys' | 'width', number>>;

export function scoresOf(q: Float64Array, k: Float64Array, sizes: AttentionSizes, scale: number): Float64Array {
  const { groups, keys, width } = sizes;
  const steps = { group: width, output: groups * width, inner: 1 };
  return multiplyGroups(q, k, { groups, outputs: keys, inner: width, steps }, scale);
}

export function attend(probabilities: Float64Array, v: Float64Array, sizes: AttentionSizes): Float64Array {
  const { groups, keys, width } = sizes;
  const steps = { group: width, output: 1, inner: groups * width };
  return multiplyGroups(probabilities, v, { groups, outputs: width, inner: keys, steps });
}
