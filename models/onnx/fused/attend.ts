import type { NodeWriter, NodeInput } from './node-writer.js';

/** Attention on float32 tensors laid out as [batch, heads, positions, head size]. */
export interface Attention {
  readonly query: string;
  /** Keys and values may have fewer heads, each shared by a group of query heads. */
  readonly key: string;
  readonly value: string;
  /** 0 stands for one over the root of the head size. */
  readonly scale: number;
  readonly softcap?: number;
  /** Added to the scores. */
  readonly bias?: string;
  /** Boolean tensors that broadcast to the scores. A place is seen if all of them are true. */
  readonly visible: readonly string[];
  /** A score for each head that takes part in the softmax and has no value. */
  readonly sink?: string;
}

/** Writes attention around one plain Softmax node. The result has the layout of the query. */
export function attend(b: NodeWriter, { query, key, value, scale, softcap, bias, visible, sink }: Attention): string {
  const [heads, queries, headSize] = [1, 2, 3].map((axis) => b.dim(query, axis));
  const [keyHeads, keys] = [1, 2].map((axis) => b.dim(key, axis));
  // The heads of a group become rows of one product, so keys and values are never repeated.
  const grouped = (x: string, width: string): string => b.reshape(x, [0, keyHeads, -1, width]);
  const ungrouped = (x: string): string => b.reshape(x, [0, heads, queries, -1]);

  let scores = ungrouped(b.op('MatMul', [grouped(query, headSize), b.transpose(key, [0, 1, 3, 2])]));
  scores = scale ? b.mul(scores, b.float(scale)) : b.div(scores, b.op('Sqrt', [b.toFloat(headSize)]));
  if (softcap) scores = b.mul(b.op('Tanh', [b.div(scores, b.float(softcap))]), b.float(softcap));
  if (bias) scores = b.add(scores, bias);
  if (visible.length > 0) scores = b.add(scores, maskBias(b, visible.reduce(b.and)));
  if (sink) {
    const column = b.op('Expand', [b.reshape(sink, [-1, 1, 1]), b.shape([b.dim(query, 0), heads, queries, 1])]);
    scores = b.concat([scores, column], 3);
  }
  let weights = b.op('Softmax', [scores], { axis: 3 });
  if (sink) weights = b.slice(weights, 3, 0, -1);
  return ungrouped(b.op('MatMul', [grouped(weights, keys), value]));
}

export const maskBias = (b: NodeWriter, visible: string): string => b.where(visible, b.float(0), b.float(-Infinity));

/** From [batch, positions, heads × size] to [batch, heads, positions, size]. Only this way round can there be no positions. */
export function splitHeads(b: NodeWriter, x: string, heads: number): string {
  return b.transpose(b.reshape(x, [0, -1, heads, b.div(b.dim(x, 2), heads)]), [0, 2, 1, 3]);
}

export function mergeHeads(b: NodeWriter, x: string): string {
  return b.reshape(b.transpose(x, [0, 2, 1, 3]), [0, 0, -1]);
}

/**
 * Some operators take a tensor with its heads split (rank 4) or not (rank 3), and files seldom say which.
 * Both are [batch, before, positions, after, size], with the heads in one of the two places and 1 in the other.
 */
function headPlaces(b: NodeWriter, x: string, heads: number): [before: string, after: string] {
  const split = b.equal(b.rank(x), 4);
  return [b.where(split, heads, 1), b.where(split, 1, heads)];
}

export function splitHeadsIfMerged(b: NodeWriter, x: string, heads: number): string {
  const [before, after] = headPlaces(b, x, heads);
  const size = b.div(b.dim(x, -1), after);
  const spread = b.transpose(b.reshape(x, [0, before, -1, after, size]), [0, 1, 3, 2, 4]);
  return b.reshape(spread, [0, heads, -1, size]);
}

export function mergeHeadsLike(b: NodeWriter, x: string, like: string, heads: number): string {
  const spread = b.reshape(x, [0, ...headPlaces(b, like, heads), b.dim(like, -2), -1]);
  const shape = b.concat([b.slice(b.op('Shape', [like]), 0, 0, -1), -1], 0);
  return b.op('Reshape', [b.transpose(spread, [0, 1, 3, 2, 4]), shape]);
}

/** Query i sees the keys up to `past` + i. */
export function causalMask(b: NodeWriter, query: string, key: string, past: NodeInput): string {
  return b.less(b.count(b.dim(key, 2), 3), b.add(b.count(b.dim(query, 2), 2), b.add(past, 1)));
}
