// The few steps that all tensor operations are made of. floats.ts computes them and records their ranges, and
// lowering/ turns them into a circuit. Both give a step the same key, which finds its range.
import type { Axes, Constant } from './constant.js';
import type { Interval } from './ranges.js';
import type { Shape } from './shape.js';

/** The steps of one operation may have keys such as "layerNorm 1#3". Messages name the operation. */
export const labelOf = (key: string): string => key.split('#')[0];

export interface Shaped {
  readonly shape: Shape;
}

/** Takes element i + shift of an axis to place i. Beyond the ends it gives zero, or wraps around. */
export interface Shift {
  readonly axis: number;
  readonly by: number;
  readonly wrap?: boolean;
  /** The last element serves all places beyond it too. */
  readonly repeats?: boolean;
}

/** weight · shift(x). The weight broadcasts to the result. */
export interface MoveTerm {
  readonly shift?: Shift;
  readonly weight?: Constant;
}

export interface SmoothFunction {
  readonly f: (x: number) => number;
  /** Functions of one name are the same, so their polynomials are cached. */
  readonly name?: string;
  /** Its error counts against 1, and not against its largest value. */
  readonly absolute?: boolean;
  /** The error allowed, in place of the program's precision. */
  readonly tolerance?: number;
  /** If `relative`: the factor at each end of the input's range, in place of the usual one. */
  readonly margin?: number;
  /** For a function of one sign on inputs of one sign, such as a root: margins and errors are then ratios. */
  readonly relative?: boolean;
  /** A range that the caller declared for the input. It takes no margin. */
  readonly domain?: Interval;
}

/** For attention among the tokens of padded texts, with q, k and v of [tokens, sequences, heads, channels]. */
export interface Padding<V> {
  /** Private, as [tokens, sequences, 1]: 1 for a token that may be attended to, and 0 for padding. */
  readonly mask?: V;
  /** Added to the scores, as [heads, 2 · tokens − 1], by how far the key is ahead of the query. */
  readonly bias?: Constant;
}

/** Operands have the rank of the result, and have been checked. A sum leaves its axis with size 1. */
export interface Primitives<V extends Shaped> {
  view(x: V, axes: Axes): V;
  /** The same elements in the same order. Splitting off a last axis of a power of two costs nothing, nor does joining one. */
  regroup(x: V, shape: Shape): V;
  /** The sum of the terms. Without a key it only copies values, whose range stays. */
  move(key: string | undefined, x: V, shape: Shape, terms: readonly MoveTerm[]): V;
  /** The weights have the new axes first, and then the last `contracted` axes of x. */
  matmul(key: string, x: V, weights: Constant, contracted: number): V;
  add(key: string, a: V, b: V, sign: 1 | -1): V;
  addConstant(key: string, x: V, constant: Constant): V;
  multiply(key: string, a: V, b: V, summedAxis?: number): V;
  sum(key: string, x: V, axis: number, factor?: number): V;
  apply(key: string, x: V, fn: SmoothFunction): V;
  relu(key: string, x: V): V;
  /** Along the last axis. The mask broadcasts to x, and is 1 where a place is seen and 0 elsewhere. So is `seen`, which is private. */
  softmax(key: string, x: V, mask?: Constant, domain?: Interval, seen?: V): V;
  /** q is [queries, ..., width], k and v are [keys, ..., width], and the mask broadcasts to [queries, ..., keys]. */
  attention(key: string, q: V, k: V, v: V, scale: number, mask?: Constant, padding?: Padding<V>): V;
  /** x for readers that need it only roughly, which may be bootstrapped however unlike its rows are. x itself never is. */
  approximate(x: V): V;
  /** x as the rows from `start` on of a cache, whose earlier rows are zero. */
  place(x: V, start: number): V;
  /** A cache's earlier rows, with those that `place` gave. */
  extend(key: string, earlier: V | Constant | undefined, placed: V): V;
}
