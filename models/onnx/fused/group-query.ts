import { numberAttribute } from '../graph.js';
import type { Node } from '../graph.js';
import { attend, causal, mergeHeads, splitHeads } from './attend.js';
import type { Builder } from './builder.js';
import type { Rewrite } from './rewrite.js';

/** com.microsoft.GroupQueryAttention: always causal, padded on the right, with a cache of its own layout. */
export const groupQueryAttention: Rewrite = {
  inputs: [
    ...['query', 'key', 'value', 'past_key', 'past_value', 'seqlens_k', 'total_sequence_length'],
    ...['cos_cache', 'sin_cache', 'position_ids', 'attention_bias', 'head_sink'],
  ],
  outputs: 3,
  attributes: [
    ...['num_heads', 'kv_num_heads', 'scale', 'softcap', 'local_window_size'],
    ...['do_rotary', 'rotary_interleaved', 'smooth_softmax'],
  ],
  defaults: { qk_output: 0, k_quant_type: 'NONE', v_quant_type: 'NONE', kv_cache_bit_width: 0, causal: 1 },

  write(b, node, inputs) {
    const [query, newKey, newValue] = projections(b, node, inputs);
    const queries = b.dim(newValue, 2);
    // Each sequence of the batch has its own length, and so its own count of cached positions.
    const lengths = b.add(b.reshape(b.toInteger(inputs.seqlens_k), [-1, 1, 1, 1]), 1);
    const past = b.max(b.sub(lengths, queries), 0);
    const positions = b.add(past, b.count(queries, 2));
    const turn = (x: string): string =>
      numberAttribute(node, 'do_rotary', 0) ? rotate(b, node, inputs, x, rotaryPositions(b, inputs, positions)) : x;

    const total = b.reshape(b.toInteger(inputs.total_sequence_length), [1]);
    const append = inputs.past_key ? cacheWriter(b, inputs.past_key, past, queries, total) : undefined;
    const key = append?.(inputs.past_key, turn(newKey)) ?? turn(newKey);
    const value = append?.(inputs.past_value, newValue) ?? newValue;
    b.output(node.outputs[1], key);
    b.output(node.outputs[2], value);

    const places = b.count(b.dim(key, 2), 3);
    const visible = [causal(b, newValue, key, past), b.less(places, lengths)];
    const window = numberAttribute(node, 'local_window_size', -1);
    if (window >= 0) visible.push(b.less(b.sub(positions, window), places));
    const smooth = numberAttribute(node, 'smooth_softmax', 0) === 1 ? b.float(0) : undefined;
    const result = attend(b, {
      query: turn(query),
      key,
      value,
      visible,
      scale: numberAttribute(node, 'scale', 0),
      softcap: numberAttribute(node, 'softcap', 0),
      bias: inputs.attention_bias && b.input(inputs.attention_bias),
      sink: inputs.head_sink ? b.input(inputs.head_sink) : smooth,
    });
    b.output(node.outputs[0], mergeHeads(b, result));
  },
};

type Inputs = Readonly<Record<string, string>>;

function projections(b: Builder, node: Node, { query, key, value }: Inputs): string[] {
  const heads = numberAttribute(node, 'num_heads', 0);
  const keyHeads = numberAttribute(node, 'kv_num_heads', 0);
  if (key) return [query, key, value].map((x, i) => splitHeads(b, b.input(x), i === 0 ? heads : keyHeads));
  const packed = splitHeads(b, b.input(query), heads + 2 * keyHeads);
  const edges = [0, heads, heads + keyHeads, heads + 2 * keyHeads];
  return [0, 1, 2].map((i) => b.slice(packed, 1, edges[i], edges[i + 1]));
}

/** As [batch, 1, positions]. */
function rotaryPositions(b: Builder, inputs: Inputs, implied: string): string {
  return b.reshape(inputs.position_ids || implied, [0, 1, -1]);
}

/** Rotary embedding of the first 2 × (width of the tables) values of each head. */
function rotate(b: Builder, node: Node, inputs: Inputs, x: string, positions: string): string {
  const [cos, sin] = [inputs.cos_cache, inputs.sin_cache].map((table) => b.input(b.op('Gather', [table, positions])));
  const half = b.dim(inputs.cos_cache, 1);
  const width = b.mul(half, 2);
  const interleaved = numberAttribute(node, 'rotary_interleaved', 0) === 1;
  const [first, second] = interleaved
    ? [0, 1].map((start) => b.op('Slice', [x, start, width, 3, 2]))
    : [b.slice(x, 3, 0, half), b.slice(x, 3, half, width)];
  const turned = [b.sub(b.mul(first, cos), b.mul(second, sin)), b.add(b.mul(second, cos), b.mul(first, sin))];
  const rest = b.slice(x, 3, width);
  if (!interleaved) return b.concat([...turned, rest], 3);
  const columns = turned.map((part) => b.reshape(part, [0, 0, 0, 0, 1]));
  return b.concat([b.reshape(b.concat(columns, 4), [0, 0, 0, -1]), rest], 3);
}

/** The new positions go right after each sequence's own past, and zeros fill the cache from there. */
function cacheWriter(
  b: Builder,
  cache: string,
  past: string,
  added: string,
  total: string,
): (cached: string, fresh: string) => string {
  const [batch, heads, stored, headSize] = [0, 1, 2, 3].map((axis) => b.dim(cache, axis));
  const places = b.count(b.max(total, stored), 3);
  // Each head's rows are gathered from [stored rows, added rows, one row of zeros].
  const zeroRow = b.add(stored, added);
  const offset = b.sub(places, past);
  const rows = b.where(b.less(places, past), places, b.where(b.less(offset, added), b.add(offset, stored), zeroRow));
  const firstRows = b.mul(b.reshape(b.count(b.mul(batch, heads), 3), [batch, heads, 1]), b.add(zeroRow, 1));
  const indices = b.add(firstRows, b.reshape(rows, [0, 1, -1]));
  const zeros = b.op('ConstantOfShape', [b.shape([batch, heads, 1, headSize])]);
  return (cached, fresh) => {
    const source = b.concat([b.input(cached), fresh, zeros], 2);
    return b.op('Gather', [b.reshape(source, [-1, b.dim(cache, 3)]), indices]);
  };
}
