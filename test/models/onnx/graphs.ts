import { createRequire } from 'node:module';
import { plainSoftmax } from '../../../attention/softmax/reference.js';
import { ELEMENT_TYPES, type Graph, type Node } from '../../../models/onnx/graph.js';
import { ATTRIBUTE, ATTRIBUTE_KIND, GRAPH, MODEL, TENSOR } from '../../../models/onnx/schema.js';
import { blob, float, integer, message, text, writeFields } from '../../../models/onnx/wire.js';
import { makeAttribute, makeNode, writeGraph, writeModel } from '../../../models/onnx/write.js';
import { readFloats } from '../../../models/onnx/rows.js';
import { toFloat16 } from '../../../support/float16.js';
import { SplitSession } from '../../../models/onnx/split-session.js';
import { worstError } from '../../compare.js';

const runtimeOf = (host: string) => createRequire(createRequire(import.meta.url).resolve(host))('onnxruntime-node');
export const ort = runtimeOf('@huggingface/transformers');
export const oldOrt = runtimeOf('@xenova/transformers');

const FLOAT_ATTRIBUTES = [
  'scale',
  'softcap',
  'mask_filter_value',
  'qk_norm_epsilon',
  'epsilon',
  'activation_alpha',
  'activation_beta',
  'swiglu_limit',
];

/** `name` may carry a domain, as in com.microsoft.Attention. */
export function node(name: string, inputs: string[], outputs: string[], settings: Record<string, any> = {}): Node {
  const attributes = Object.entries(settings).map(([key, value]) => {
    if (FLOAT_ATTRIBUTES.includes(key))
      return [key, makeAttribute(key, ATTRIBUTE_KIND.float, [float(ATTRIBUTE.float, value)])];
    if (typeof value === 'string') return [key, makeAttribute(key, ATTRIBUTE_KIND.text, [text(ATTRIBUTE.text, value)])];
    if (!value.nodes) return [key, makeNode('', [], [], { [key]: value }).attributes.get(key)];
    return [key, makeAttribute(key, ATTRIBUTE_KIND.graph, [blob(ATTRIBUTE.graph, Buffer.concat(writeGraph(value)))])];
  });
  const parts = name.split('.');
  return {
    ...makeNode(parts.pop()!, inputs, outputs),
    domain: parts.join('.'),
    attributes: new Map(attributes as any),
  };
}

/** Inputs take their types from `feeds`. */
export function graph(nodes: Node[], feeds: Record<string, any>, outputs: string[], weights: any[] = []): Graph {
  const inputs = Object.entries(feeds).map(([name, { type }]) => ({ name, type: ELEMENT_TYPES.indexOf(type) }));
  return { nodes, weights, inputs, outputs: outputs.map((name) => ({ name, type: 0 })), inner: [] };
}

/** With `location`, the numbers are expected in that file. */
export function weight(name: string, { data, dims }, location?: string) {
  const external = [message(13, [text(1, 'location'), text(2, location ?? '')]), integer(TENSOR.location, 1)];
  const fields = [...dims.map((dim) => integer(TENSOR.dims, dim)), integer(TENSOR.type, 1), text(TENSOR.name, name)];
  const numbers = location ? external : [blob(TENSOR.data, new Uint8Array(data.buffer))];
  return { name, type: 1, field: message(GRAPH.weight, [...fields, ...numbers]) };
}

export function model(body: Graph, opset = 14, extra: any[] = []) {
  const uses = (domain, version) => message(MODEL.opset, [text(1, domain), integer(2, version)]);
  return writeModel(
    Buffer.concat(writeFields([integer(1, 8), uses('', opset), uses('com.microsoft', 1), ...extra])),
    body,
  );
}

let state = 7;
/** Seeded values in [-1, 1). */
export function floats(dims: number[], type = 'float32') {
  const values = Array.from({ length: dims.reduce((a, b) => a * b, 1) }, () => {
    state = (state * 48271) % 0x7fffffff;
    return state / 2 ** 30 - 1;
  });
  return new ort.Tensor(
    type,
    type === 'float16' ? Uint16Array.from(values, toFloat16) : Float32Array.from(values),
    dims,
  );
}

export const ints = (values: number[], dims = [values.length]) =>
  new ort.Tensor('int32', Int32Array.from(values), dims);

/** Runs a model whole and split, and returns the largest difference and the softmaxes that were handed out. */
export async function compareWithRuntime(source: Uint8Array | string, feeds: Record<string, any>, runtime = ort) {
  const expected = await (await runtime.InferenceSession.create(source, { logSeverityLevel: 3 })).run(feeds);
  const split = await SplitSession.open(runtime, source, { logSeverityLevel: 3 });
  const layers: number[] = [];
  const actual = await split.run(
    feeds,
    async (layer, { scores, dim }) => (layers.push(layer), plainSoftmax(scores, dim)),
  );
  await split.release();

  let error = 0;
  for (const [name, tensor] of Object.entries<any>(expected)) {
    if (`${tensor.type} ${tensor.dims}` !== `${actual[name].type} ${actual[name].dims}`)
      return { error: Infinity, layers };
    error = Math.max(error, worstError(readFloats(actual[name]), readFloats(tensor)));
  }
  return { error, layers };
}
