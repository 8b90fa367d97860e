import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { SplitSession } from '../../../models/onnx/split-session.js';
import { floats, ints, oldOrt, ort } from './graphs.js';
import { expectSameAsKernel, flag, GQA, MHA, scale, shape, single, SIZE } from './kernel.js';

function paddingMask(form, batch, queries, keys) {
  const flags = (...dims) =>
    ints(
      Array.from({ length: dims.reduce((a, b) => a * b) }, (_, i) => Number(i % keys === 0 || i % 3 !== 1)),
      dims,
    );
  const ends = Array.from({ length: batch }, (_, b) => Math.max(1, keys - b));
  if (form === 'dummy') return ints(Array(batch).fill(1), [batch, 1]);
  if (form === 'ends') return ints(ends);
  if (form === 'bounds') return ints([...ends, ...ends.map((end) => Math.min(1, end - 1))]);
  return form && (form === 'keys' ? flags(batch, keys) : flags(batch, queries, keys));
}

const filter = fc.constantFrom({}, { mask_filter_value: -1e6 });
/** How many more new keys there are than queries. */
const surplus = fc.constantFrom(0, 2, -1);

describe('MultiHeadAttention', () => {
  it('equals the kernel with biases, masks, a cache and a causal mask', async () => {
    const mask = fc.constantFrom(undefined, 'ends', 'keys', 'rows');
    const cases = fc.record({ ...shape, scale, filter, surplus, mask, bias: flag, scoreBias: flag, causal: flag });
    const property = fc.asyncProperty(cases, ({ batch, queries, past, ...c }) => {
      const added = Math.max(1, queries + c.surplus);
      const inputs = {
        query: floats([batch, queries, 2 * SIZE]),
        key: floats([batch, added, 2 * SIZE]),
        value: floats([batch, added, 2 * SIZE]),
        bias: c.bias && floats([6 * SIZE]),
        mask: paddingMask(c.mask, batch, queries, past + added),
        scoreBias: c.scoreBias && floats([1, 2, queries, past + added]),
        past_key: past && floats([batch, 2, past, SIZE]),
        past_value: past && floats([batch, 2, past, SIZE]),
      };
      const attributes = { num_heads: 2, unidirectional: Number(c.causal), ...c.scale, ...c.filter };
      return expectSameAsKernel(single(MHA, inputs, ['y', 'present_key', 'present_value'], attributes));
    });
    await fc.assert(property, { numRuns: 60 });
  });

  it.for([
    ['merged', [2, 5, 2 * SIZE]],
    ['split', [2, 2, 5, SIZE]],
  ] as const)('equals the kernel in cross attention on keys with %s heads', async ([, dims]) => {
    const [key, value] = [floats([...dims]), floats([...dims])];
    const inputs = { query: floats([2, 3, 2 * SIZE]), key, value, bias: floats([6 * SIZE]) };
    for (const unidirectional of [0, 1])
      await expectSameAsKernel(single(MHA, inputs, ['y'], { num_heads: 2, unidirectional }));
  });
});

describe('com.microsoft.Attention', () => {
  it.for([
    ['1.30', ort],
    ['1.14', oldOrt],
  ])('equals the kernel of runtime %s with every mask form and a cache', async ([, runtime]) => {
    const cases = fc.record({
      ...shape,
      mask: fc.constantFrom(undefined, 'ends', 'bounds', 'keys', 'rows', 'dummy'),
      causal: flag,
      narrow: flag,
      scoreBias: flag,
      scale,
      filter,
    });
    const property = fc.asyncProperty(cases, ({ batch, queries, past, ...c }) => {
      // A row that sees nothing has no agreed result.
      fc.pre(!(c.causal && c.mask === 'bounds'));
      const sizes = [2 * SIZE, 2 * SIZE, c.narrow && !past ? SIZE : 2 * SIZE];
      const width = sizes[0] + sizes[1] + sizes[2];
      const inputs = {
        input: floats([batch, queries, 2 * SIZE]),
        weights: floats([2 * SIZE, width]),
        bias: floats([width]),
        mask: paddingMask(c.mask, batch, queries, past + queries),
        past: past && floats([2, batch, 2, past, SIZE]),
        scoreBias: c.scoreBias && !past && floats([batch, 2, queries, queries]),
      };
      const attributes = {
        num_heads: 2,
        unidirectional: Number(c.causal),
        ...c.scale,
        ...c.filter,
        ...(c.narrow && { qkv_hidden_sizes: sizes }),
      };
      const outputs = past ? ['y', 'present'] : ['y'];
      return expectSameAsKernel(single('com.microsoft.Attention', inputs, outputs, attributes, 12), 1e-4, runtime);
    });
    await fc.assert(property, { numRuns: 40 });
  });
});

describe('the standard Attention operator', () => {
  it('equals the kernel in both layouts, with groups, masks, softcap and a cache', async () => {
    const mask = fc.constantFrom(undefined, 'bool', 'float');
    const unused = fc.constantFrom({}, { softmax_precision: 1, qk_matmul_output_mode: 2 });
    const cases = fc.record({
      ...shape,
      scale,
      surplus,
      unused,
      mask,
      opset: fc.constantFrom(23, 24),
      merged: flag,
      causal: flag,
      softcap: fc.constantFrom(0, 0.5),
    });
    const property = fc.asyncProperty(cases, ({ batch, queries, past, ...c }) => {
      const added = Math.max(1, queries + c.surplus);
      const keys = past + added;
      const heads = (count, rows = added) =>
        floats(c.merged ? [batch, rows, count * SIZE] : [batch, count, rows, SIZE]);
      const flags = Uint8Array.from(paddingMask('rows', 1, queries, keys).data);
      const inputs = {
        query: heads(4, queries),
        key: heads(2),
        value: heads(2),
        mask: c.mask && (c.mask === 'bool' ? new ort.Tensor('bool', flags, [queries, keys]) : floats([queries, keys])),
        past_key: past && floats([batch, 2, past, SIZE]),
        past_value: past && floats([batch, 2, past, SIZE]),
      };
      const counts = c.merged && { q_num_heads: 4, kv_num_heads: 2 };
      const attributes = { is_causal: Number(c.causal), softcap: c.softcap, ...counts, ...c.scale, ...c.unused };
      const outputs = past ? ['y', 'present_key', 'present_value'] : ['y'];
      return expectSameAsKernel(single('Attention', inputs, outputs, attributes, c.opset));
    });
    await fc.assert(property, { numRuns: 60 });
  });
});

describe('a fused form that has no rewrite', () => {
  const x = floats([1, 1, SIZE]);
  it.for([
    [GQA, { x }, ['y'], { qk_output: 1 }, 'qk_output = 1'],
    [GQA, { x }, ['y'], { from_the_future: 0 }, 'from_the_future'],
    [GQA, { x }, ['y'], { k_quant_type: 'PER_TENSOR' }, 'k_quant_type = PER_TENSOR'],
    [GQA, { x }, ['y'], { v_quant_type: 'PER_CHANNEL' }, 'v_quant_type = PER_CHANNEL'],
    [GQA, { x }, ['y'], { kv_cache_bit_width: 8 }, 'kv_cache_bit_width = 8'],
    [GQA, { x }, ['y'], { causal: 0, local_window_size: 4 }, 'causal = 0 and a local_window_size'],
    [GQA, { x }, ['y'], { sliding_window_cache: 1 }, 'sliding_window_cache but no'],
    ['com.microsoft.Attention', { x }, ['y'], { rotary_embedding_dim: 32 }, 'rotary_embedding_dim = 32'],
    ['com.microsoft.Attention', { x }, ['y'], { past_present_share_buffer: 1 }, 'past_present_share_buffer = 1'],
    ['com.microsoft.MoE', { x, r: x }, ['y'], { use_sparse_mixer: 1 }, 'use_sparse_mixer = 1'],
    ['com.microsoft.QMoE', { x, r: x }, ['y'], { use_sparse_mixer: 1 }, 'use_sparse_mixer = 1'],
    ['ai.onnx.ml.LinearClassifier', { x }, ['y'], { post_transform: 'SOFTMAX' }, 'LinearClassifier'],
    [MHA, { x }, ['y'], { num_heads: 1 }, 'packed inputs'],
    [MHA, { x, k: x, v: x }, ['y'], { mask_filter_value: -10 }, 'mask_filter_value -10'],
    ['com.microsoft.Attention', { x }, ['y'], { do_rotary: 1 }, 'do_rotary = 1'],
    ['Attention', { x, k: x, v: x, a: 0, b: 0, c: 0, nonpad: x }, ['y'], {}, 'input 6 ("nonpad")'],
    ['Attention', { x, k: x, v: x }, ['y', 'a', 'b', 'scores'], {}, 'output 3 ("scores")'],
  ] as const)('is refused by name at load time: %s, case %#', async ([op, inputs, outputs, attributes, name]) => {
    const refusal = SplitSession.open(ort, single(op, inputs, [...outputs], attributes)[0]);
    await expect(refusal).rejects.toMatchObject({ code: 'UNSUPPORTED_MODEL', message: expect.stringContaining(name) });
  });
});
