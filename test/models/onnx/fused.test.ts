import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { plainSoftmax } from '../../../attention/softmax/reference.js';
import { SplitSession } from '../../../models/onnx/split-session.js';
import { compareWithRuntime, floats, graph, ints, model, node, oldOrt, ort } from './graphs.js';

const GQA = 'com.microsoft.GroupQueryAttention';
const MHA = 'com.microsoft.MultiHeadAttention';
const SIZE = 16;

/** A model of one node. `inputs` is in the operator's order, with a falsy value for an input left out. */
function single(op, inputs: Record<string, any>, outputs: string[], attributes, opset = 14) {
  const feeds = Object.fromEntries(Object.entries(inputs).filter(([, tensor]) => tensor));
  const names = Object.keys(inputs).map((name) => (feeds[name] ? name : ''));
  while (names.at(-1) === '') names.pop();
  return [model(graph([node(op, names, outputs, attributes)], feeds, outputs), opset), feeds] as const;
}

async function expectSameAsKernel([bytes, feeds]: ReturnType<typeof single>, tolerance = 1e-5, runtime = ort) {
  const { error, layers } = await compareWithRuntime(bytes, feeds, runtime);
  expect(layers).toEqual([0]);
  expect(error).toBeLessThan(tolerance);
}

const flag = fc.boolean();
const shape = { batch: fc.integer({ min: 1, max: 2 }), queries: fc.integer({ min: 1, max: 4 }), past: fc.nat(5) };
const scale = fc.constantFrom({}, { scale: 0.7 });

function groupQuery(c, type = 'float32') {
  const { queries, past, keyHeads = 2 } = c;
  // The kernel takes several new positions after a cache for one sequence only.
  const batch = past > 0 && queries > 1 ? 1 : c.batch;
  const total = past + queries;
  const tensor = (...dims) => floats(dims, type);
  const inputs = {
    query: tensor(batch, queries, SIZE * (c.packed ? 4 + 2 * keyHeads : 4)),
    key: !c.packed && tensor(batch, queries, SIZE * keyHeads),
    value: !c.packed && tensor(batch, queries, SIZE * keyHeads),
    past_key: tensor(batch, keyHeads, past, SIZE),
    past_value: tensor(batch, keyHeads, past, SIZE),
    seqlens: ints(Array.from({ length: batch }, (_, b) => total - 1 - (c.padded && past > 1 ? 2 * b : 0))),
    total: ints([total], []),
    cos: c.rotary && tensor(12, SIZE / 2),
    sin: c.rotary && tensor(12, SIZE / 2),
    positions: false,
    bias: c.bias && tensor(batch, 1, queries, total),
    sink: c.sink === 'learned' && tensor(4),
  };
  const attributes = {
    num_heads: 4,
    kv_num_heads: keyHeads,
    do_rotary: Number(!!c.rotary),
    rotary_interleaved: Number(c.rotary === 'interleaved'),
    local_window_size: c.window ?? -1,
    softcap: c.softcap ?? 0,
    smooth_softmax: Number(c.sink === 'zero'),
    ...c.scale,
  };
  return { inputs, attributes, outputs: ['y', 'present_key', 'present_value'] };
}

describe('GroupQueryAttention', () => {
  it('equals the kernel with rotary, packed QKV, padding, window, softcap, bias and sinks', async () => {
    const cases = fc.record({
      ...shape,
      scale,
      keyHeads: fc.constantFrom(1, 2, 4),
      packed: flag,
      padded: flag,
      bias: flag,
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

  it('equals the kernel on a prompt padded on the right', async () => {
    const { inputs, attributes, outputs } = groupQuery({ batch: 2, queries: 4, past: 0 });
    inputs.seqlens = ints([3, 1]);
    const [bytes, feeds] = single(GQA, inputs, outputs, attributes);
    const expected = (await (await ort.InferenceSession.create(bytes)).run(feeds)).y.data;
    const split = await SplitSession.open(ort, bytes);
    const { y } = await split.run(feeds, async (_, { scores, dim }) => plainSoftmax(scores, dim));
    // The last two positions of the second sequence are padding, where the kernel's result means nothing.
    const real = expected.subarray(0, 6 * 4 * SIZE);
    expect(Math.max(...real.map((value, i) => Math.abs(value - Number(y.data[i]))))).toBeLessThan(1e-5);
  });
});

function paddingMask(form, batch, queries, keys) {
  const flags = (...dims) =>
    ints(
      Array.from({ length: dims.reduce((a, b) => a * b) }, (_, i) => Number(i % keys === 0 || i % 3 !== 1)),
      dims,
    );
  const ends = Array.from({ length: batch }, (_, b) => Math.max(1, keys - b));
  if (form === 'ends') return ints(ends);
  if (form === 'bounds') return ints([...ends, ...ends.map((end) => Math.min(1, end - 1))]);
  return form && (form === 'keys' ? flags(batch, keys) : flags(batch, queries, keys));
}

describe('MultiHeadAttention', () => {
  it('equals the kernel with biases, masks, a cache and a causal mask', async () => {
    const mask = fc.constantFrom(undefined, 'ends', 'keys', 'rows');
    const cases = fc.record({ ...shape, scale, mask, bias: flag, scoreBias: flag, causal: flag });
    const property = fc.asyncProperty(cases, ({ batch, queries, past, ...c }) => {
      const inputs = {
        query: floats([batch, queries, 2 * SIZE]),
        key: floats([batch, queries, 2 * SIZE]),
        value: floats([batch, queries, 2 * SIZE]),
        bias: c.bias && floats([6 * SIZE]),
        mask: paddingMask(c.mask, batch, queries, past + queries),
        scoreBias: c.scoreBias && floats([1, 2, queries, past + queries]),
        past_key: past && floats([batch, 2, past, SIZE]),
        past_value: past && floats([batch, 2, past, SIZE]),
      };
      const attributes = { num_heads: 2, unidirectional: Number(c.causal), ...c.scale };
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
    await expectSameAsKernel(single(MHA, inputs, ['y'], { num_heads: 2 }));
  });
});

describe('com.microsoft.Attention', () => {
  it.for([
    ['1.30', ort],
    ['1.14', oldOrt],
  ])('equals the kernel of runtime %s with every mask form and a cache', async ([, runtime]) => {
    const cases = fc.record({
      ...shape,
      mask: fc.constantFrom(undefined, 'ends', 'bounds', 'keys', 'rows'),
      causal: flag,
      narrow: flag,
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
      };
      const attributes = {
        num_heads: 2,
        unidirectional: Number(c.causal),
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
    const cases = fc.record({ ...shape, scale, mask, merged: flag, causal: flag, softcap: fc.constantFrom(0, 0.5) });
    const property = fc.asyncProperty(cases, ({ batch, queries, past, ...c }) => {
      const keys = past + queries;
      const heads = (count) => floats(c.merged ? [batch, queries, count * SIZE] : [batch, count, queries, SIZE]);
      const flags = Uint8Array.from(paddingMask('rows', 1, queries, keys).data);
      const inputs = {
        query: heads(4),
        key: heads(2),
        value: heads(2),
        mask: c.mask && (c.mask === 'bool' ? new ort.Tensor('bool', flags, [queries, keys]) : floats([queries, keys])),
        past_key: past && floats([batch, 2, past, SIZE]),
        past_value: past && floats([batch, 2, past, SIZE]),
      };
      const counts = c.merged && { q_num_heads: 4, kv_num_heads: 2 };
      const attributes = { is_causal: Number(c.causal), softcap: c.softcap, ...counts, ...c.scale };
      const outputs = past ? ['y', 'present_key', 'present_value'] : ['y'];
      return expectSameAsKernel(single('Attention', inputs, outputs, attributes, 23));
    });
    await fc.assert(property, { numRuns: 60 });
  });
});

describe('a fused form that has no rewrite', () => {
  const x = floats([1, 1, SIZE]);
  it.for([
    [GQA, { x }, ['y'], { qk_output: 1 }, 'qk_output = 1'],
    [GQA, { x }, ['y'], { from_the_future: 0 }, 'from_the_future'],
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
