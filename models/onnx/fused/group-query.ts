import { numberAttribute } from '../graph.js';
import type { Node } from '../graph.js';
import { attend, causalMask, mergeHeads, splitHeads } from './attend.js';
import type { NodeWriter } from './node-writer.js';
import { type KeyValueCache, type CacheStep, fullCache, windowCache } from './cache.js';
import { type NamedInputs, refusal, type Rewrite } from './rewrite.js';

/** The operator's default for `qk_norm_epsilon`. */
const NORM_EPSILON = 1e-6;

/** com.microsoft.GroupQueryAttention: padded on the right, with a cache of its own layout. */
export const groupQueryAttention: Rewrite = {
  inputs: [
    ...['query', 'key', 'value', 'past_key', 'past_value', 'seqlens_k', 'total_sequence_length'],
    ...['cos_cache', 'sin_cache', 'position_ids', 'attention_bias', 'head_sink'],
    ...['k_scale', 'v_scale', 'q_norm_weight', 'k_norm_weight'],
  ],
  outputs: 3,
  attributes: [
    ...['num_heads', 'kv_num_heads', 'scale', 'softcap', 'causal', 'local_window_size', 'sliding_window_cache'],
    ...['do_rotary', 'rotary_interleaved', 'smooth_softmax', 'qk_norm_epsilon'],
  ],
  defaults: { qk_output: 0, k_quant_type: 'NONE', v_quant_type: 'NONE', kv_cache_bit_width: 0 },

  write(b, node, inputs) {
    checkCombination(node, inputs);
    const [query, newKey, newValue] = projections(b, node, inputs);
    const [queries, added] = [query, newValue].map((x) => b.dim(x, 2));
    // Each sequence of the batch has its own length, and so its own count of cached positions.
    const lengths = b.add(b.reshape(b.toInteger(inputs.seqlens_k), [-1, 1, 1, 1]), 1);
    const past = b.max(b.sub(lengths, queries), 0);
    const total = b.reshape(b.toInteger(inputs.total_sequence_length), [1]);
    const step = { stored: inputs.past_key, past, lengths, added, total };

    const prepare = (x: string, weight: string): string => {
      const normed = weight ? normalize(b, node, x, weight) : x;
      if (numberAttribute(node, 'do_rotary', 0) !== 1) return normed;
      return rotate(b, node, inputs, normed, b.slice(rotaryPositions(b, inputs, step, query), 2, 0, b.dim(x, 2)));
    };
    const cache = cacheOf(b, node, step);
    const key = cache.update(inputs.past_key, prepare(newKey, inputs.k_norm_weight));
    const value = cache.update(inputs.past_value, newValue);
    b.output(node.outputs[1], key.present);
    b.output(node.outputs[2], value.present);

    // Masks depend on distances only, so they can count from the cache's first row.
    const places = b.count(b.dim(key.read, 2), 3);
    const firstQuery = b.sub(past, cache.dropped);
    const visible = [b.less(places, b.sub(lengths, cache.dropped))];
    if (numberAttribute(node, 'causal', 1)) visible.push(causalMask(b, query, key.read, firstQuery));
    const window = numberAttribute(node, 'local_window_size', -1);
    if (window >= 0) visible.push(b.less(b.sub(b.add(firstQuery, b.count(queries, 2)), window), places));
    const smooth = numberAttribute(node, 'smooth_softmax', 0) === 1 ? b.float(0) : undefined;
    const result = attend(b, {
      query: prepare(query, inputs.q_norm_weight),
      key: key.read,
      value: value.read,
      visible,
      scale: numberAttribute(node, 'scale', 0),
      softcap: numberAttribute(node, 'softcap', 0),
      bias: inputs.attention_bias && biasAt(b, inputs.attention_bias, query, b.add(places, cache.dropped)),
      sink: inputs.head_sink ? b.input(inputs.head_sink) : smooth,
    });
    b.output(node.outputs[0], mergeHeads(b, result));
  },
};

function checkCombination(node: Node, inputs: NamedInputs): void {
  const window = numberAttribute(node, 'local_window_size', -1);
  if (inputs.k_scale || inputs.v_scale) throw refusal(node, 'a quantized cache (k_scale, v_scale)');
  if (!inputs.q_norm_weight !== !inputs.k_norm_weight)
    throw refusal(node, 'only one of q_norm_weight and k_norm_weight');
  if (!numberAttribute(node, 'causal', 1) && window !== -1) throw refusal(node, 'causal = 0 and a local_window_size');
  if (numberAttribute(node, 'sliding_window_cache', 0) === 1 && !(window > 0 && inputs.past_key)) {
    throw refusal(node, 'sliding_window_cache but no local_window_size or no past_key');
  }
}

function cacheOf(b: NodeWriter, node: Node, step: CacheStep): KeyValueCache {
  if (!step.stored) return { dropped: 0, update: (_, fresh) => ({ read: fresh, present: fresh }) };
  if (numberAttribute(node, 'sliding_window_cache', 0) !== 1) return fullCache(b, step);
  return windowCache(b, step, numberAttribute(node, 'local_window_size', -1));
}

function projections(b: NodeWriter, node: Node, { query, key, value }: NamedInputs): string[] {
  const heads = numberAttribute(node, 'num_heads', 0);
  const keyHeads = numberAttribute(node, 'kv_num_heads', 0);
  if (key) return [query, key, value].map((x, i) => splitHeads(b, b.input(x), i === 0 ? heads : keyHeads));
  const packed = splitHeads(b, b.input(query), heads + 2 * keyHeads);
  const edges = [0, heads, heads + keyHeads, heads + 2 * keyHeads];
  return [0, 1, 2].map((i) => b.slice(packed, 1, edges[i], edges[i + 1]));
}

/** The bias has a column for each position of the text. Gives those at `positions`, which may differ within a batch. */
function biasAt(b: NodeWriter, bias: string, query: string, positions: string): string {
  const rows = b.op('Expand', [b.input(bias), b.shape([b.dim(query, 0), 1, 1, 1])]);
  // A place past the end of its sequence is masked, so any column serves it.
  const columns = b.min(positions, b.sub(b.dim(bias, 3), 1));
  const shape = b.shape([b.dim(query, 0), b.dim(bias, 1), b.dim(query, 2), 1]);
  return b.op('GatherElements', [rows, b.op('Expand', [columns, shape])], { axis: 3 });
}

/** RMS norm of each head. A product with ones does the sum, since ReduceMean changed its form in opset 18. */
function normalize(b: NodeWriter, node: Node, x: string, weight: string): string {
  const size = b.dim(x, 3);
  const sum = b.op('MatMul', [b.mul(x, x), b.op('Expand', [b.float(1), b.shape([size, 1])])]);
  const epsilon = b.float(numberAttribute(node, 'qk_norm_epsilon', NORM_EPSILON));
  return b.mul(b.div(x, b.op('Sqrt', [b.add(b.div(sum, b.toFloat(size)), epsilon)])), b.input(weight));
}

/** As [batch, 1, queries]. For a first prompt the kernel reads only the first of `position_ids`, and counts up from it. */
function rotaryPositions(
  b: NodeWriter,
  { position_ids }: NamedInputs,
  { past, total }: CacheStep,
  query: string,
): string {
  const queries = b.dim(query, 2);
  const offsets = b.count(queries, 3);
  if (!position_ids) return b.reshape(b.add(past, offsets), [0, 1, -1]);
  const isFirst = b.equal(total, queries);
  const indices = b.where(isFirst, 0, b.add(b.mul(b.count(b.dim(query, 0), 1), queries), offsets));
  return b.add(b.op('Gather', [b.reshape(position_ids, [-1]), indices]), b.where(isFirst, offsets, 0));
}

/** Rotary embedding of the first 2 × (width of the tables) values of each head. */
function rotate(b: NodeWriter, node: Node, inputs: NamedInputs, x: string, positions: string): string {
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
  return b.concat([b.reshape(b.concat(columns, 4), [0, 0, -1, width]), rest], 3);
}
