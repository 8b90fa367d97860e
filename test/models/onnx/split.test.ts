import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { readModel } from '../../../models/onnx/read.js';
import { MODEL } from '../../../models/onnx/schema.js';
import { message, text } from '../../../models/onnx/wire.js';
import { writeModel } from '../../../models/onnx/write.js';
import { float16Values, toFloat16 } from '../../../support/float16.js';
import { SplitSession } from '../../../models/onnx/split-session.js';
import { splitModel } from '../../../models/onnx/split.js';
import { compareWithRuntime, floats, graph, model, node, oldOrt, ort, weight } from './graphs.js';

const x = floats([2, 3, 4]);
const twoLayers = [
  node('MatMul', ['x', 'w1'], ['a']),
  node('Softmax', ['a'], ['p']),
  node('MatMul', ['p', 'w2'], ['b']),
  node('Softmax', ['b'], ['q']),
  node('Add', ['q', 'a'], ['y']),
];
const weights = ['w1', 'w2'].map((name) => weight(name, floats([4, 4])));

describe.for([
  ['1.30', ort],
  ['1.14', oldOrt],
])('a split graph on runtime %s', ([, runtime]) => {
  it('equals the whole graph in whatever order the file has its nodes', async () => {
    const orders = fc.shuffledSubarray(twoLayers, { minLength: twoLayers.length });
    const property = fc.asyncProperty(orders, async (nodes) => {
      const result = await compareWithRuntime(model(graph(nodes, { x }, ['y', 'p'], weights)), { x }, runtime);
      expect(result.layers).toEqual([0, 1]);
      expect(result.error).toBeLessThan(1e-6);
    });
    await fc.assert(property, { numRuns: 10 });
  });

  it('takes rows along any axis, and flattens before opset 13', async () => {
    for (const opset of [11, 13]) {
      for (const axis of [{}, { axis: 0 }, { axis: 1 }, { axis: -1 }, { axis: -2 }]) {
        const bytes = model(graph([node('Softmax', ['x'], ['y'], axis)], { x }, ['y']), opset);
        expect((await compareWithRuntime(bytes, { x }, runtime)).error).toBeLessThan(1e-6);
      }
    }
  });

  it('follows the branch of an If that reads outer values and weights', async () => {
    const other = [node('Neg', ['x'], ['n']), node('Softmax', ['n'], ['z'])];
    const branches = { then_branch: graph(twoLayers, {}, ['y']), else_branch: graph(other, {}, ['z']) };
    for (const [condition, layers] of [
      [true, [0, 1]],
      [false, [2]],
    ]) {
      const feeds = { input: x, c: new ort.Tensor('bool', [condition], [1]) };
      const nodes = [node('Relu', ['input'], ['x']), node('If', ['c'], ['out'], branches)];
      const result = await compareWithRuntime(model(graph(nodes, feeds, ['out'], weights)), feeds, runtime);
      expect(result.layers).toEqual(layers);
      expect(result.error).toBeLessThan(1e-6);
    }
  });
});

describe('splitting', () => {
  it('gives each weight to the one segment that reads it', () => {
    const { steps } = splitModel(readModel(model(graph(twoLayers, { x }, ['y'], weights))));
    const held = steps.flatMap((step) => (step.kind === 'segment' ? [step.source!.weights.map((w) => w.name)] : []));
    expect(held).toEqual([['w1'], ['w2'], []]);
  });

  it('finds external data beside the model, or refuses it on the runtime that cannot', async () => {
    const folder = process.env.CIPHERMAX_CACHE!;
    const tensor = floats([4, 4]);
    writeFileSync(join(folder, 'model.onnx_data'), tensor.data);
    const path = join(folder, 'model.onnx');
    writeFileSync(path, model(graph(twoLayers, { x }, ['y'], [weights[0], weight('w2', tensor, 'model.onnx_data')])));
    expect((await compareWithRuntime(path, { x })).error).toBeLessThan(1e-6);
    await expect(SplitSession.open(oldOrt, path)).rejects.toThrow(/external data/);

    const hashes = async () => (await SplitSession.open(ort, path)).hashes();
    const [graphHash, dataHash] = await hashes();
    const opened = await SplitSession.open(ort, path);
    writeFileSync(
      join(folder, 'model.onnx_data'),
      tensor.data.map((value) => value + 1),
    );
    expect(await hashes()).toEqual([graphHash, expect.not.stringContaining(dataHash)]);
    // A segment that is built now would get the new weights.
    const run = opened.run({ x }, async (_, { scores }) => Float64Array.from(scores));
    await expect(run).rejects.toMatchObject({ code: 'FILE_CHANGED' });
  });

  it('carries float16 across a cut', async () => {
    const half = { x: floats([2, 8], 'float16') };
    const nodes = [node('Neg', ['x'], ['a']), node('Softmax', ['a'], ['p']), node('Add', ['p', 'a'], ['y'])];
    expect((await compareWithRuntime(model(graph(nodes, half, ['y'])), half)).error).toBeLessThan(2e-3);
  });

  it('converts every finite float16 there and back', () => {
    const finite = [...Array(0x10000).keys()].filter((bits) => (bits & 0x7c00) !== 0x7c00 && bits !== 0x8000);
    expect(finite.filter((bits) => toFloat16(float16Values()[bits]) !== bits)).toEqual([]);
    expect([float16Values()[0x3c00], float16Values()[0xfbff], float16Values()[0xfc00]]).toEqual([1, -65504, -Infinity]);
  });

  it('writes back the fields that it does not know', () => {
    const marked = { ...twoLayers[0], otherFields: [text(99, 'on a node')] };
    const bytes = model(graph([marked], { x }, ['a'], weights), 14, [text(98, 'on the model')]);
    const { header, graph: parsed } = readModel(bytes);
    expect(Buffer.from(writeModel(header, parsed))).toEqual(Buffer.from(bytes));
  });

  it('calls a file that is cut short a bad file', () => {
    const bytes = model(graph(twoLayers, { x }, ['y'], weights));
    const property = fc.property(fc.nat(bytes.length - 1), (length) => {
      expect(() => readModel(bytes.subarray(0, length))).toThrow(expect.objectContaining({ code: 'BAD_FILE' }));
    });
    fc.assert(property);
  });
});

describe('a softmax that would stay in the clear', () => {
  const body = graph([node('Softmax', ['x'], ['z'])], {}, ['z']);
  it.for([
    ['com.microsoft.QAttention', [node('com.microsoft.QAttention', ['x'], ['y'])]],
    ['com.microsoft.BiasSoftmax', [node('com.microsoft.BiasSoftmax', ['x'], ['y'])]],
    ['LogSoftmax', [node('LogSoftmax', ['x'], ['y'])]],
    ['Softmax inside a Loop node', [node('Loop', ['x'], ['y'], { body })]],
    ['Exp and ReduceSum', [node('Exp', ['x'], ['e']), node('ReduceSum', ['e'], ['s']), node('Div', ['e', 's'], ['y'])]],
  ] as const)('is refused by name: %s', ([name, nodes]) => {
    const bytes = model(graph([node('Softmax', ['x'], ['p']), ...nodes], { x }, ['y', 'p']));
    expect(() => splitModel(readModel(bytes))).toThrow(name);
  });

  it('is refused inside a function of the model', () => {
    const helper = message(MODEL.function, [message(MODEL.functionNode, [text(4, 'Softmax')])]);
    const bytes = model(graph(twoLayers, { x }, ['y'], weights), 14, [helper]);
    expect(() => splitModel(readModel(bytes))).toThrow('Softmax inside a function');
  });
});
