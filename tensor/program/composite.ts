// The public operations that take several of those in operations.ts, or a constant on either side.
import { constantOf, isConstant, mapConstant, scalarOf, viewConstant, type Constant } from '../constant.js';
import type { Argument, Operations, Factored } from '../operations.js';
import { span } from '../packing/layout.js';
import type { Shaped } from '../primitives.js';
import type { Interval } from '../ranges.js';
import { toRank } from '../shape.js';

/** The same values under a name that follows from them, and read only once. */
const settled = (constant: Constant): Constant => constantOf(constant.shape, Float64Array.from(constant.read()));

/** For operations in which the order does not matter. */
export const tensorFirst = <V extends Shaped>([a, b]: readonly Argument<V>[]): [Factored<V>, Argument<V>] =>
  isConstant(a) ? [b as Factored<V>, a] : [a, b];

export function subtract<V extends Shaped>(t: Operations<V>, [a, b]: readonly Argument<V>[]): Factored<V> {
  return isConstant(a) ? t.add(t.multiply(b as Factored<V>, scalarOf(-1)), a) : t.add(a, b, -1);
}

export function divide<V extends Shaped>(
  t: Operations<V>,
  [a, b]: readonly Argument<V>[],
  domain?: Interval,
): Factored<V> {
  const f = (value: number): number => 1 / value;
  if (isConstant(b)) return t.multiply(a as Factored<V>, settled(mapConstant(b, 'inverse', f)));
  const inverse = t.apply(b, { f, name: 'inverse', relative: true, domain });
  return isConstant(a) && a.shape.length === 0 && a.read()[0] === 1 ? inverse : t.multiply(inverse, a);
}

export const swapLastTwo = (rank: number): number[] => [...span(0, rank - 2), rank - 1, rank - 2];

function view<V extends Shaped, X extends Argument<V>>(t: Operations<V>, x: X, axes: (number | undefined)[]): X {
  return (isConstant(x) ? viewConstant(x, axes) : t.view(x, axes)) as X;
}

export function matmul<V extends Shaped>(t: Operations<V>, [a, b]: readonly Argument<V>[]): Factored<V> {
  const left = a.shape.length;
  const right = b.shape.length;
  if (right === 1 || (left === 1 && (isConstant(a) || right > 2))) {
    // A vector is a matrix of one column or one row, and the result loses that axis.
    const product = matmul(t, right === 1 ? [a, view(t, b, [0, undefined])] : [view(t, a, [undefined, 0]), b]);
    const { length } = product.shape;
    return t.view(product, span(0, length).toSpliced(right === 1 ? -1 : -2, 1));
  }
  if (isConstant(a)) {
    const product = matmul(t, [view(t, b, swapLastTwo(right)), view(t, a, swapLastTwo(left))]);
    return t.view(product, swapLastTwo(product.shape.length));
  }
  if (!isConstant(b) || right === 2) return t.matmul(a, b);
  // A constant for each matrix of a batch: [..., m, k, 1] times [..., 1, k, n], summed over k.
  const terms = t.multiply(t.view(a, [...span(0, left), undefined]), {
    ...b,
    shape: b.shape.toSpliced(-2, 0, 1),
  });
  const { length } = terms.shape;
  return t.view(t.sum(terms, length - 2), span(0, length).toSpliced(-2, 1));
}

/** The axis stays, with size 1. Each round halves it, and the middle place of an odd count is in both halves. */
export function max<V extends Shaped>(t: Operations<V>, x: Factored<V>, axis: number): Factored<V> {
  const size = x.shape[axis];
  if (size === 1) return x;
  const half = Math.ceil(size / 2);
  const lower = t.cut(x, axis, 0, half);
  const upper = t.cut(x, axis, size - half, half);
  return max(t, t.add(lower, t.relu(t.add(upper, lower, -1))), axis);
}

/** On [tokens, width] or [batch, tokens, width]. The mask broadcasts to [batch, queries, keys]. */
export function attention<V extends Shaped>(
  t: Operations<V>,
  operands: readonly Factored<V>[],
  heads: number,
  mask?: Constant,
): Factored<V> {
  const [{ shape }, , values] = operands;
  if (shape.at(-2) === 1 && values.shape.at(-2) === 1) return mask ? t.multiply(values, mask) : values;
  if (heads === 1 && shape.length === 2) return t.attention(operands[0], operands[1], values, mask);
  // The tokens come first. Scores have a range for each head, so a batch needs that axis even for one.
  const order = shape.length === 2 ? [0, 1, 2] : [1, 0, 2, 3];
  const split = (x: Factored<V>): Factored<V> => t.regroup(x, [...x.shape.slice(0, -1), heads, shape.at(-1)! / heads]);
  const [q, k, v] = operands.map((x) => t.view(split(x), order));
  const seen = mask && viewConstant({ ...mask, shape: toRank(mask.shape, shape.length).toSpliced(-1, 0, 1) }, order);
  return t.regroup(t.view(t.attention(q, k, v, seen), order), shape);
}
