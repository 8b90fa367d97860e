import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { plainSoftmax } from '../../../attention/softmax/reference.js';
import { SplitSession } from '../../../models/onnx/split-session.js';
import { worstError } from '../../compare.js';
import { compareWithRuntime, floats, graph, ints, model, node, ort } from './graphs.js';
import { expectSameAsKernel, flag, GQA, runKernel, runSplit, scale, shape, single, SIZE } from './kernel.js';

function groupQuery(c, type = 'float32') {
  const { queries, past, keyHeads = 2 } = c;
  // The kernel takes several new positions after a cache for one sequence only.
  const batch = past > 0 && queries > 1 ? 1 : c.batch;
  const total = past + queries;
  // A buffer may be longer than what it holds, and a layer that reads another's cache brings no keys.
  const stored = (c.shared ? total : past) + (c.spare ?? 0);
  const added = c.shared ? 0 : queries;
  const packed = c.packed && !c.shared;
  const tensor = (...dims) => floats(dims, type);
  const inputs = {
    query: tensor(batch, queries, SIZE * (packed ? 4 + 2 * keyHeads : 4)),
    key: !packed && tensor(batch, added, SIZE * keyHeads),
    value: !packed && tensor(batch, added, SIZE * keyHeads),
    past_key: tensor(batch, keyHeads, stored, SIZE),
    past_value: tensor(batch, keyHeads, stored, SIZE),
    seqlens: ints(Array.from({ length: batch }, (_, b) => total - 1 - (c.padded && past > 1 ? 2 * b : 0))),
    total: ints([total], []),
    cos: c.rotary && tensor(12, SIZE / 2),
    sin: c.rotary && tensor(12, SIZE / 2),
    positions:
      c.positions &&
      new ort.Tensor(
        'int64',
        Array.from({ length: batch * queries }, (_, i) => BigInt((3 + 4 * i) % 7)),
        [batch, queries],
      ),
    bias: c.bias && tensor(c.bias === 'heads' ? 1 : batch, c.bias === 'heads' ? 4 : 1, queries, total),
    sink: c.sink === 'learned' && tensor(4),
  };
  const attributes = {
    num_heads: 4,
    kv_num_heads: keyHeads,
    do_rotary: Number(!!c.rotary),
    rotary_interleaved: Number(c.rotary === 'interleaved'),
    causal: Number(!c.bidirectional),
    local_window_size: c.bidirectional ? -1 : (c.window ?? -1),
    softcap: c.softcap ?? 0,
    smooth_softmax: Number(c.sink === 'zero'),
    ...c.scale,
  };
  return { inputs, attributes, outputs: ['y', 'present_key', 'present_value'] };
}

describe('GroupQueryAttention', () => {
  it('equals the kernel with every attribute and input, in any combination', async () => {
    const cases = fc.record({
      ...shape,
      scale,
      keyHeads: fc.constantFrom(1, 2, 4),
      packed: flag,
      padded: flag,
      bias: fc.constantFrom(undefined, 'batch', 'heads'),
      positions: flag,
      bidirectional: flag,
      shared: flag,
      spare: fc.constantFrom(0, 3),
      rotary: fc.constantFrom(undefined, 'halves', 'interleaved'),
      window: fc.constantFrom(-1, 1, 3),
      softcap: fc.constantFrom(0, 0.5),
      sink: fc.constantFrom(undefined, 'zero', 'learned'),
    });
    const property = fc.asyncProperty(cases, (c) => {
      const { inputs, outputs, attributes } = groupQuery(c);
      return expectSameAsKernel(single(GQA, inputs, outputs, attributes));
    });
    await fc.assert(property, { numRuns: 120 });
  });

  it('equals the kernel in float16', async () => {
    const { inputs, outputs, attributes } = groupQuery({ batch: 1, queries: 3, past: 2, rotary: 'halves' }, 'float16');
    await expectSameAsKernel(single(GQA, inputs, outputs, attributes), 5e-3);
  });

  it('rotates by given positions, and only part of a head', async () => {
    const { inputs, outputs, attributes } = groupQuery({ batch: 2, queries: 1, past: 3, rotary: 'halves' });
    const wide = (tensor) => floats([...tensor.dims.slice(0, -1), 2 * tensor.dims.at(-1)]);
    for (const name of ['query', 'key', 'value', 'past_key', 'past_value']) inputs[name] = wide(inputs[name]);
    inputs.positions = new ort.Tensor('int64', [7n, 1n], [2, 1]);
    await expectSameAsKernel(single(GQA, inputs, outputs, attributes));
  });

  it.for([{}, { bias: 'batch' }, { bias: 'heads', bidirectional: true }, { rotary: 'halves', positions: true }])(
    'equals the kernel on a prompt padded on the right, with %j',
    async (c) => {
      const { inputs, attributes, outputs } = groupQuery({ batch: 2, queries: 4, past: 0, ...c });
      inputs.seqlens = ints([3, 1]);
      const [bytes, feeds] = single(GQA, inputs, outputs, attributes);
      const expected = (await (await ort.InferenceSession.create(bytes)).run(feeds)).y.data;
      const split = await SplitSession.open(ort, bytes);
      const { y } = await split.run(feeds, async (_, { scores, dim }) => plainSoftmax(scores, dim));
      // The last two positions of the second sequence are padding, where the kernel's result means nothing.
      const real = expected.subarray(0, 6 * 4 * SIZE);
      expect(worstError(y.data.subarray(0, real.length), real)).toBeLessThan(1e-5);
    },
  );

  it.for([{}, { qk_norm_epsilon: 0.3 }])(
    'normalizes queries and keys as separate norms before the kernel do, with %j',
    async (epsilon: any) => {
      const { inputs, attributes, outputs } = groupQuery({ batch: 1, queries: 3, past: 2, rotary: 'halves' });
      const norms = { k_scale: false, v_scale: false, query_norm: floats([SIZE]), key_norm: floats([SIZE]) };
      const [fused, feeds] = single(GQA, { ...inputs, ...norms }, outputs, { ...attributes, ...epsilon });
      // The CPU kernel has no norms of its own.
      const normed = { ...inputs };
      for (const name of ['query', 'key']) {
        const x = new ort.Tensor('float32', inputs[name].data, [inputs[name].size / SIZE, SIZE]);
        const norm = single('SimplifiedLayerNormalization', { x, w: norms[`${name}_norm`] }, ['y'], {
          epsilon: epsilon.qk_norm_epsilon ?? 1e-6,
        });
        normed[name] = (await runKernel(norm)).y.reshape(inputs[name].dims);
      }
      const expected = await runKernel(single(GQA, normed, outputs, attributes));
      const actual = await runSplit(await SplitSession.open(ort, fused), feeds);
      for (const name of outputs) expect(worstError(actual[name].data, expected[name].data)).toBeLessThan(1e-5);
    },
  );

  it('lets a later layer read the cache that an earlier one wrote', async () => {
    const { inputs, attributes, outputs } = groupQuery({ batch: 1, queries: 2, past: 3, rotary: 'halves' });
    const [, own] = single(GQA, inputs, outputs, attributes);
    const feeds = { ...own, none: floats([1, 0, 2 * SIZE]) };
    const rest = ['seqlens', 'total', 'cos', 'sin'];
    const layers = [
      node(GQA, Object.keys(own), outputs, attributes),
      node(
        GQA,
        ['y', 'none', 'none', 'present_key', 'present_value', ...rest],
        ['z', 'unused_key', 'unused_value'],
        attributes,
      ),
    ];
    const { error, layers: calls } = await compareWithRuntime(model(graph(layers, feeds, ['z', 'present_key'])), feeds);
    expect(calls).toEqual([0, 1]);
    expect(error).toBeLessThan(1e-5);
  });
});

describe('GroupQueryAttention with sliding_window_cache', () => {
  const WINDOW = 3;
  const cases = fc.record({
    steps: fc.array(fc.integer({ min: 1, max: 4 }), { minLength: 3, maxLength: 3 }),
    capacity: fc.constantFrom(0, WINDOW, WINDOW + 1, WINDOW + 3),
    rotary: fc.constantFrom(undefined, 'halves'),
    sink: fc.constantFrom(undefined, 'learned'),
    bias: fc.constantFrom(undefined, 'heads'),
  });

  it('follows the kernel from step to step, also from the empty cache that transformers.js starts with', async () => {
    const property = fc.asyncProperty(cases, async ({ steps, capacity, ...c }) => {
      const empty = (rows) => ({ past_key: floats([1, 2, rows, SIZE]), past_value: floats([1, 2, rows, SIZE]) });
      const next = (outputs) => ({ past_key: outputs.present_key, past_value: outputs.present_value });
      let [ours, theirs, past] = [empty(capacity), empty(capacity || WINDOW), 0];
      let split;
      for (const queries of steps) {
        const { inputs, outputs, attributes } = groupQuery({ ...c, batch: 1, queries, past, window: WINDOW });
        const [bytes, feeds] = single(GQA, inputs, outputs, { ...attributes, sliding_window_cache: 1 });
        split ??= await SplitSession.open(ort, bytes);
        const [actual, expected] = [
          await runSplit(split, { ...feeds, ...ours }),
          await runKernel([bytes, { ...feeds, ...theirs }]),
        ];
        expect(worstError(actual.y.data, expected.y.data)).toBeLessThan(1e-5);
        past += queries;
        // Rows past those that hold positions are unspecified, and there are always this many.
        const held = (tensor) => tensor.data.subarray(0, Math.min(past, WINDOW) * SIZE);
        expect(actual.present_key.dims).toEqual(expected.present_key.dims);
        expect(worstError(held(actual.present_key), held(expected.present_key))).toBeLessThan(1e-5);
        [ours, theirs] = [next(actual), next(expected)];
      }
    });
    await fc.assert(property, { numRuns: 30 });
  });

  it('equals the kernel on sequences of different lengths', async () => {
    const { inputs, outputs, attributes } = groupQuery({
      batch: 2,
      queries: 1,
      past: 5,
      window: WINDOW,
      rotary: 'halves',
    });
    const long = { ...inputs, seqlens: ints([10, 2]), total: ints([11], []) };
    const [bytes, feeds] = single(GQA, long, outputs, { ...attributes, sliding_window_cache: 1 });
    const { y } = await runSplit(await SplitSession.open(ort, bytes), feeds);
    expect(worstError(y.data, (await runKernel([bytes, feeds])).y.data)).toBeLessThan(1e-5);
  });
});
