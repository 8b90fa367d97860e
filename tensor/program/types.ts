// The types of a program's function. A tensor's type has its number of axes, up to 3, so that results have theirs.

/** A number, or nested arrays of them. Typed arrays serve as rows. */
export type Values = number | ArrayLike<number> | readonly Values[];

declare const RANK: unique symbol;

/** A value inside a program. It has a shape, and no numbers that the function could look at. */
export interface Tensor<Rank extends number = number> {
  readonly shape: readonly number[];
  readonly [RANK]: Rank;
}

export type Operand = Tensor | Values;

// prettier-ignore
export type RankOf<T> =
  0 extends 1 & T ? number
  : T extends Tensor<infer Rank> ? Rank
  : T extends number ? 0
  : T extends ArrayLike<number> ? 1
  : T extends readonly ArrayLike<number>[] ? 2
  : T extends readonly (readonly ArrayLike<number>[])[] ? 3
  : number;

type Highest<Ranks> = number extends Ranks
  ? number
  : 3 extends Ranks
    ? 3
    : 2 extends Ranks
      ? 2
      : 1 extends Ranks
        ? 1
        : 0;
type Lower<Rank> = Rank extends 1 ? 0 : Rank extends 2 ? 1 : Rank extends 3 ? 2 : number;
type Broadcast<A, B> = Tensor<Highest<RankOf<A> | RankOf<B>>>;
type Product<A, B> = Tensor<
  1 extends RankOf<A> | RankOf<B> ? Lower<Highest<RankOf<A> | RankOf<B>>> : Highest<RankOf<A> | RankOf<B>>
>;
type WithAxes = Exclude<Operand, number>;

type Flags = ArrayLike<boolean | number> | readonly Flags[];

/** Public: true or 1 where a place is seen. A function gets the indices of the last two axes. */
export type Mask = Flags | ((row: number, place: number) => boolean);

interface Reduction {
  /** Over all elements. */
  (x: Operand): Tensor<0>;
  /** A negative axis counts from the last. */
  <X extends WithAxes>(x: X, axis: number, options?: { readonly keepDims?: false }): Tensor<Lower<RankOf<X>>>;
  /** The axis stays with size 1, so that the result broadcasts against x. */
  <X extends WithAxes>(x: X, axis: number, options: { readonly keepDims: true }): Tensor<RankOf<X>>;
}

export interface NormOptions {
  /** Public, with one value for each place of the last axis. */
  readonly gain?: ArrayLike<number>;
  /** Added to the mean square, 1e-5 by default. */
  readonly epsilon?: number;
}

/** The `t` of a program's function. Shapes broadcast as in NumPy. */
export interface TensorOperations {
  add<A extends Operand, B extends Operand>(a: A, b: B): Broadcast<A, B>;
  subtract<A extends Operand, B extends Operand>(a: A, b: B): Broadcast<A, B>;
  multiply<A extends Operand, B extends Operand>(a: A, b: B): Broadcast<A, B>;
  /** An encrypted divisor must keep one sign, away from zero. */
  divide<A extends Operand, B extends Operand>(a: A, b: B): Broadcast<A, B>;
  /** [..., m, k] times [..., k, n]. Either side may be a vector. */
  matmul<A extends WithAxes, B extends WithAxes>(a: A, b: B): Product<A, B>;
  /** Axis i of the result is `axes[i]` of x. By default the last two change places. */
  transpose<X extends WithAxes>(x: X, axes?: readonly number[]): Tensor<RankOf<X>>;
  readonly sum: Reduction;
  readonly mean: Reduction;
  readonly max: Reduction;
  /** The same values in the same order. One size may be -1, for what the others leave. */
  reshape<const S extends readonly number[]>(x: Operand, shape: S): Tensor<S['length']>;
  /** The places of an axis from `start` up to, and without, `end`. Negative ones count from its end. */
  slice<X extends WithAxes>(x: X, axis: number, start: number, end?: number): Tensor<RankOf<X>>;
  /** One after another along an axis, by default the first. */
  concat<X extends readonly WithAxes[]>(parts: X, axis?: number): Tensor<Highest<RankOf<X[number]>>>;
  relu<X extends Operand>(x: X): Tensor<RankOf<X>>;
  /** Any smooth function, on each element. Only `compile` calls it, to fit a polynomial. */
  apply<X extends Operand>(x: X, f: (value: number) => number): Tensor<RankOf<X>>;
  /** Along the last axis. Hidden places give 0. A tensor of 0 and 1 is an encrypted mask. */
  softmax<X extends WithAxes>(x: X, options?: { readonly mask?: Mask | Tensor }): Tensor<RankOf<X>>;
  rmsNorm<X extends WithAxes>(x: X, options?: NormOptions): Tensor<RankOf<X>>;
  layerNorm<X extends WithAxes>(x: X, options?: NormOptions & { readonly bias?: ArrayLike<number> }): Tensor<RankOf<X>>;
  /** softmax(q · kᵀ / √(width / heads)) · v for each head, on [tokens, width] or [batch, tokens, width]. */
  attention<Q extends Tensor>(
    q: Q,
    k: Tensor,
    v: Tensor,
    options?: { readonly heads?: number; readonly mask?: Mask },
  ): Tensor<RankOf<Q> extends 3 ? 3 : 2>;
}

export type Sample = Readonly<Record<string, Values>>;
export type Outputs = Tensor | Readonly<Record<string, Tensor>>;
export type Numbers = number | Numbers[];

type Nested<Rank> = Rank extends 0
  ? number
  : Rank extends 1
    ? number[]
    : Rank extends 2
      ? number[][]
      : Rank extends 3
        ? number[][][]
        : Numbers;
// prettier-ignore
type Given<Rank> =
  Rank extends 0 ? number
  : Rank extends 1 ? ArrayLike<number>
  : Rank extends 2 ? readonly ArrayLike<number>[]
  : Rank extends 3 ? readonly (readonly ArrayLike<number>[])[]
  : Values;

export type TensorsOf<S> = { readonly [Name in keyof S]: Tensor<RankOf<S[Name]>> };
export type InputsLike<S> = { readonly [Name in keyof S]: Given<RankOf<S[Name]>> };
export type ResultOf<O> = O extends Tensor
  ? Nested<RankOf<O>>
  : { -readonly [Name in keyof O]: Nested<RankOf<O[Name]>> };
