// The operations of `t` on nested arrays, written from their definitions and apart from the product's own floats.
export const shapeOf = (x): number[] => (typeof x === 'object' ? [x.length, ...shapeOf(x[0])] : []);
export const flat = (x): number[] => (typeof x === 'object' ? Object.values(x).flatMap(flat) : [x]);
export const build = (shape: number[], value, index: number[] = []) =>
  index.length === shape.length
    ? value(index)
    : Array.from({ length: shape[index.length] }, (_, i) => build(shape, value, [...index, i]));

const rankOf = (x) => shapeOf(x).length;
const total = (values) => values.reduce((a, b) => a + b, 0);
const onRows = (x, f) => (rankOf(x) === 1 ? f(x) : x.map((part) => onRows(part, f)));

/** Broadcasts over all but the last `core` axes. */
function zip(a, b, f, core = 0) {
  const [left, right] = [rankOf(a), rankOf(b)];
  if (left <= core && right <= core) return f(a, b);
  if (left !== right) return left < right ? zip([a], b, f, core) : zip(a, [b], f, core);
  return Array.from({ length: Math.max(a.length, b.length) }, (_, i) => zip(a[i % a.length], b[i % b.length], f, core));
}

function transpose(x, axes?: number[]) {
  const shape = shapeOf(x);
  const order = axes ?? [...shape.keys()].toSpliced(-2, 2, shape.length - 1, shape.length - 2);
  const at = (index) => shape.reduce((part, _, axis) => part[index[order.indexOf(axis)]], x);
  return build(
    order.map((axis) => shape[axis]),
    at,
  );
}

function reduce(f, x, axis?: number, options?) {
  if (axis === undefined) return flat(x).reduce((a, b) => f(a, b));
  const depth = (axis + rankOf(x)) % rankOf(x);
  if (depth > 0) return x.map((part) => reduce(f, part, depth - 1, options));
  const result = x.reduce((a, b) => zip(a, b, f));
  return options?.keepDims ? [result] : result;
}

const sum = (x, axis?: number, options?) => reduce((a, b) => a + b, x, axis, options);

function reshape(x, shape: number[]) {
  const values = flat(x).toReversed();
  const sizes = shape.map((size) => (size < 0 ? -values.length / shape.reduce((a, b) => a * b) : size));
  return build(sizes, () => values.pop());
}

function slice(x, axis: number, start: number, end?: number) {
  const depth = (axis + rankOf(x)) % rankOf(x);
  return depth > 0 ? x.map((part) => slice(part, depth - 1, start, end)) : x.slice(start, end);
}

function concat(parts, axis = 0) {
  const depth = (axis + rankOf(parts[0])) % rankOf(parts[0]);
  return depth > 0
    ? parts[0].map((_, i) =>
        concat(
          parts.map((part) => part[i]),
          depth - 1,
        ),
      )
    : parts.flat();
}

function matmul(a, b) {
  if (rankOf(b) === 1) return onRows(a, (row) => total(row.map((value, i) => value * b[i])));
  if (rankOf(a) === 1) return matmul(transpose(b), a);
  const two = (p, q) => p.map((row) => q[0].map((_, j) => total(row.map((value, i) => value * q[i][j]))));
  return zip(a, b, two, 2);
}

const apply = (x, f) => zip(x, 0, (value) => f(value));

function softmax(x, { mask = 1 }: any = {}) {
  const seen = typeof mask === 'function' ? build(shapeOf(x).slice(-2), (i) => mask(i.at(-2) ?? 0, i.at(-1))) : mask;
  return onRows(
    zip(x, seen, (score, visible) => (visible ? score : -Infinity)),
    (row) => row.map((own) => (own === -Infinity ? 0 : 1 / total(row.map((other) => Math.exp(other - own))))),
  );
}

function rmsNorm(x, { gain, bias, epsilon = 1e-5 }: any = {}) {
  return onRows(x, (row) => {
    const root = Math.sqrt(total(row.map((value) => value * value)) / row.length + epsilon);
    return row.map((value, i) => (value / root) * (gain?.[i] ?? 1) + (bias?.[i] ?? 0));
  });
}

function attention(q, k, v, { heads = 1, mask }: any = {}) {
  if (rankOf(q) === 3) {
    const maskOf = (i) => (rankOf(mask) === 3 ? mask[i % mask.length] : mask);
    return q.map((own, i) => attention(own, k[i], v[i], { heads, mask: maskOf(i) }));
  }
  const size = q[0].length / heads;
  const parts = Array.from({ length: heads }, (_, h) => {
    const [queries, keys, values] = [q, k, v].map((x) => x.map((row) => row.slice(h * size, (h + 1) * size)));
    return matmul(
      softmax(
        apply(matmul(queries, transpose(keys)), (dot) => dot / Math.sqrt(size)),
        { mask },
      ),
      values,
    );
  });
  return q.map((_, row) => parts.flatMap((part) => part[row]));
}

export const plain = {
  ...{ transpose, sum, matmul, apply, softmax, rmsNorm, attention, reshape, slice, concat },
  relu: (x) => apply(x, (value) => Math.max(value, 0)),
  max: (x, axis?, options?) => reduce(Math.max, x, axis, options),
  add: (a, b) => zip(a, b, (x, y) => x + y),
  subtract: (a, b) => zip(a, b, (x, y) => x - y),
  multiply: (a, b) => zip(a, b, (x, y) => x * y),
  divide: (a, b) => zip(a, b, (x, y) => x / y),
  mean: (x, axis?, options?) =>
    apply(sum(x, axis, options), (value) => value / (axis === undefined ? flat(x).length : shapeOf(x).at(axis)!)),
  layerNorm: (x, options?) =>
    rmsNorm(
      onRows(x, (row) => row.map((value) => value - total(row) / row.length)),
      options,
    ),
};
