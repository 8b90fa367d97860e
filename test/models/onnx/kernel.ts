import fc from 'fast-check';
import { expect } from 'vitest';
import { plainSoftmax } from '../../../attention/softmax/reference.js';
import { compareWithRuntime, graph, model, node, ort } from './graphs.js';

export const GQA = 'com.microsoft.GroupQueryAttention';
export const MHA = 'com.microsoft.MultiHeadAttention';
export const SIZE = 16;

/** A model of one node. `inputs` is in the operator's order, with a falsy value for an input left out. */
export function single(op, inputs: Record<string, any>, outputs: string[], attributes, opset = 14) {
  const feeds = Object.fromEntries(Object.entries(inputs).filter(([, tensor]) => tensor));
  const names = Object.keys(inputs).map((name) => (feeds[name] ? name : ''));
  while (names.at(-1) === '') names.pop();
  return [model(graph([node(op, names, outputs, attributes)], feeds, outputs), opset), feeds] as const;
}

export async function expectSameAsKernel([bytes, feeds]: ReturnType<typeof single>, tolerance = 1e-5, runtime = ort) {
  const { error, layers } = await compareWithRuntime(bytes, feeds, runtime);
  expect(layers).toEqual([0]);
  expect(error).toBeLessThan(tolerance);
}

export const runKernel = async ([bytes, feeds]: ReturnType<typeof single>) =>
  (await ort.InferenceSession.create(bytes, { logSeverityLevel: 3 })).run(feeds);

export const runSplit = (split, feeds) => split.run(feeds, async (_, { scores, dim }) => plainSoftmax(scores, dim));

export const flag = fc.boolean();
export const shape = {
  batch: fc.integer({ min: 1, max: 2 }),
  queries: fc.integer({ min: 1, max: 4 }),
  past: fc.nat(5),
};
export const scale = fc.constantFrom({}, { scale: 0.7 });
