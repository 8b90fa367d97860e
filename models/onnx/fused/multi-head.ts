import { numberAttribute, qualifiedName, unsupported } from '../graph.js';
import type { Node } from '../graph.js';
import { MASKED_BELOW } from '../mask.js';
import { attend, causalMask, mergeHeads, splitHeads, splitHeadsIfMerged } from './attend.js';
import type { NodeWriter } from './node-writer.js';
import { refusal, type Rewrite } from './rewrite.js';

const SHARED_ATTRIBUTES = ['num_heads', 'scale', 'unidirectional', 'mask_filter_value'];

/** com.microsoft.MultiHeadAttention: self or cross attention on projected inputs. */
export const multiHeadAttention: Rewrite = {
  inputs: ['query', 'key', 'value', 'bias', 'key_padding_mask', 'attention_bias', 'past_key', 'past_value'],
  outputs: 3,
  attributes: SHARED_ATTRIBUTES,
  defaults: {},

  write(b, node, inputs) {
    if (!inputs.key || !inputs.value) throw refusal(node, 'packed inputs');
    const heads = numberAttribute(node, 'num_heads', 0);
    const names = [inputs.query, inputs.key, inputs.value];
    let parts = names.map((name) => splitHeadsIfMerged(b, b.input(name), heads));
    if (inputs.bias) {
      const width = b.dim(inputs.query, 2);
      parts = parts.map((part, i) => {
        const bias = b.slice(b.input(inputs.bias), 0, b.mul(width, i), i < 2 ? b.mul(width, i + 1) : undefined);
        // Keys and values that come with their heads split are from a cache, and have their bias already.
        const needed = b.toFloat(b.equal(b.rank(names[i]), 3));
        return b.add(part, b.reshape(b.mul(bias, needed), [heads, 1, -1]));
      });
    }
    const past = inputs.past_key ? [inputs.past_key, inputs.past_value].map(b.input) : undefined;
    const [key, value] = attendWithPast(b, node, parts, past, inputs.key_padding_mask, inputs.attention_bias);
    b.output(node.outputs[1], key);
    b.output(node.outputs[2], value);
  },
};

/** com.microsoft.Attention: self attention with its input projection. */
export const projectedAttention: Rewrite = {
  inputs: ['input', 'weights', 'bias', 'mask_index', 'past', 'attention_bias'],
  outputs: 2,
  attributes: [...SHARED_ATTRIBUTES, 'qkv_hidden_sizes'],
  defaults: { do_rotary: 0, rotary_embedding_dim: 0, past_present_share_buffer: 0 },

  write(b, node, inputs) {
    let projected = b.op('MatMul', [b.input(inputs.input), b.input(inputs.weights)]);
    if (inputs.bias) projected = b.add(projected, b.input(inputs.bias));
    const sizes = node.attributes.get('qkv_hidden_sizes')?.value as readonly number[] | undefined;
    const width = sizes?.[0] ?? b.div(b.dim(projected, 2), 3);
    const parts = [0, 1, 2].map((i) => {
      const part = b.slice(projected, 2, b.mul(width, i), i < 2 ? b.mul(width, i + 1) : undefined);
      return splitHeads(b, part, numberAttribute(node, 'num_heads', 0));
    });
    // The cache stacks keys and values on a first axis.
    const unstack = (i: number): string => b.op('Gather', [b.input(inputs.past), b.integers([i], [])]);
    const past = inputs.past ? [unstack(0), unstack(1)] : undefined;
    const present = attendWithPast(b, node, parts, past, inputs.mask_index, inputs.attention_bias);
    const stacked = present.map((x) => b.op('Reshape', [x, b.concat([1, b.op('Shape', [x])], 0)]));
    b.output(node.outputs[1], b.concat(stacked, 0));
  },
};

/** Writes the node's first output, and returns the keys and values with their past. */
function attendWithPast(
  b: NodeWriter,
  node: Node,
  [query, ...fresh]: readonly string[],
  past: readonly string[] | undefined,
  padding: string,
  bias: string,
): string[] {
  const filter = numberAttribute(node, 'mask_filter_value', -10000);
  if (filter > MASKED_BELOW) {
    throw unsupported(`${qualifiedName(node)} has mask_filter_value ${filter}, too weak to count as a mask`);
  }
  const [key, value] = past ? fresh.map((x, i) => b.concat([past[i], x], 2)) : fresh;
  const visible = padding ? [paddingMask(b, padding, query, key)] : [];
  if (numberAttribute(node, 'unidirectional', 0) === 1) {
    // The kernel never masks the last query, which shows when there are more new keys than queries.
    const isLast = b.equal(b.add(b.count(b.dim(query, 2), 2), 1), b.dim(query, 2));
    visible.push(b.or(causalMask(b, query, key, past ? b.dim(past[0], 2) : 0), isLast));
  }
  const scale = numberAttribute(node, 'scale', 0);
  b.output(
    node.outputs[0],
    mergeHeads(b, attend(b, { query, key, value, scale, visible, bias: bias && b.input(bias) })),
  );
  return [key, value];
}

/**
 * The mask is [batch] ends, [2 × batch] ends then starts, or flags as [batch, keys] or [batch, queries, keys].
 * Its rank is known only when it runs, so every form is read from the flattened mask by strides.
 */
function paddingMask(b: NodeWriter, mask: string, query: string, key: string): string {
  const flat = b.reshape(b.toInteger(mask), [-1]);
  const batch = b.dim(query, 0);
  const keys = b.dim(key, 2);
  const size = b.dim(flat, 0);
  const sequence = b.count(batch, 0);
  const row = b.count(b.dim(query, 2), 2);
  const place = b.count(keys, 3);
  const hasBounds = b.equal(b.rank(mask), 1);
  const rowStride = b.where(b.equal(b.rank(mask), 3), keys, 0);
  const flagIndex = b.add(b.add(b.mul(sequence, b.div(size, batch)), b.mul(row, rowStride)), place);
  // The kernel takes flags of [batch, 1] for a placeholder, and ignores them.
  const isPlaceholder = b.and(b.equal(b.rank(mask), 2), b.equal(b.dim(mask, -1), 1));
  const index = b.where(hasBounds, sequence, b.where(isPlaceholder, 0, flagIndex));
  const entry = b.where(isPlaceholder, 1, b.op('Gather', [flat, index]));

  const hasStarts = b.and(hasBounds, b.equal(size, b.mul(batch, 2)));
  const start = b.where(hasStarts, b.op('Gather', [flat, b.add(sequence, b.sub(size, batch))]), 0);
  return b.and(b.less(b.where(hasBounds, place, 0), entry), b.less(start, b.add(place, 1)));
}
