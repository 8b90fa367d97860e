import { numberAttribute } from '../graph.js';
import { attend, causalMask, maskBias, mergeHeadsLike, splitHeadsIfMerged } from './attend.js';
import type { NodeWriter } from './node-writer.js';
import type { Rewrite } from './rewrite.js';

/** The Attention operator of opset 23 and later. */
export const standardAttention: Rewrite = {
  inputs: ['query', 'key', 'value', 'attn_mask', 'past_key', 'past_value'],
  outputs: 3,
  // The mode only shapes the fourth output, which is refused, and the precision is the encrypted softmax's own.
  attributes: [
    'q_num_heads',
    'kv_num_heads',
    'is_causal',
    'scale',
    'softcap',
    'qk_matmul_output_mode',
    'softmax_precision',
  ],
  defaults: {},

  write(b, node, inputs) {
    // Without the counts of heads, the inputs must come with their heads split.
    const heads = numberAttribute(node, 'q_num_heads', 0);
    const keyHeads = numberAttribute(node, 'kv_num_heads', 0);
    const split = (name: string, count: number): string =>
      count ? splitHeadsIfMerged(b, b.input(name), count) : b.input(name);
    const withPast = (past: string, fresh: string): string => (past ? b.concat([b.input(past), fresh], 2) : fresh);

    const query = split(inputs.query, heads);
    const key = withPast(inputs.past_key, split(inputs.key, keyHeads));
    const value = withPast(inputs.past_value, split(inputs.value, keyHeads));
    const past = inputs.past_key ? b.dim(inputs.past_key, 2) : 0;
    // The kernel lets a single query after a cache see every key, even several new ones.
    const isCachedStep = b.and(b.equal(b.dim(query, 2), 1), b.less(0, past));
    const result = attend(b, {
      query,
      key,
      value,
      scale: numberAttribute(node, 'scale', 0),
      softcap: numberAttribute(node, 'softcap', 0),
      bias: inputs.attn_mask && maskAsBias(b, inputs.attn_mask),
      visible: numberAttribute(node, 'is_causal', 0) ? [b.or(causalMask(b, query, key, past), isCachedStep)] : [],
    });
    b.output(node.outputs[0], heads ? mergeHeadsLike(b, result, inputs.query, heads) : result);
    b.output(node.outputs[1], key);
    b.output(node.outputs[2], value);
  },
};

/** The mask holds flags or numbers to add, and files seldom say which. Only a boolean turns 2 into 1. */
function maskAsBias(b: NodeWriter, mask: string): string {
  const isBoolean = b.equal(b.toFloat(b.op('CastLike', [b.float(2), mask])), b.float(1));
  const numbers = b.toFloat(mask);
  return b.where(isBoolean, maskBias(b, b.less(b.float(0), numbers)), numbers);
}
