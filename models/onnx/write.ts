import { FLOAT32, INT64 } from './graph.js';
import type { Attribute, Graph, Node, ValueInfo } from './graph.js';
import { ATTRIBUTE, ATTRIBUTE_KIND, GRAPH, MODEL, NODE, NODE_NAME, TENSOR, VALUE } from './schema.js';
import { blob, integer, message, nestMessage, text, writeFields } from './wire.js';
import type { Chunks, Field } from './wire.js';

/** An ONNX file with the header of another model (versions, functions, metadata) and this graph. */
export function writeModel(header: Uint8Array, graph: Graph): Uint8Array {
  return Buffer.concat([header, ...nestMessage(MODEL.graph, writeGraph(graph))]);
}

export function writeGraph(graph: Graph): Chunks {
  return [
    ...graph.nodes.flatMap((node) => nestMessage(GRAPH.node, writeNode(node))),
    ...writeFields([
      text(GRAPH.name, 'segment'),
      ...graph.weights.map(({ field }) => field),
      ...graph.inputs.map((value) => valueField(GRAPH.input, value)),
      ...graph.outputs.map((value) => valueField(GRAPH.output, value)),
      ...graph.inner.map((value) => valueField(GRAPH.inner, value)),
    ]),
  ];
}

function writeNode(node: Node): Chunks {
  // onnxruntime 1.21 names a fused node after one that it replaces, and refuses the graph if two such names agree.
  // An output belongs to one node, so its name serves.
  const isNamed = node.otherFields.some(({ id }) => id === NODE_NAME);
  return writeFields([
    ...node.inputs.map((name) => text(NODE.input, name)),
    ...node.outputs.map((name) => text(NODE.output, name)),
    text(NODE.op, node.op),
    text(NODE.domain, node.domain),
    ...[...node.attributes.values()].map(({ encoded }) => blob(NODE.attribute, encoded)),
    ...(isNamed ? [] : [text(NODE_NAME, `/makes/${node.outputs.find(Boolean)}`)]),
    ...node.otherFields,
  ]);
}

function valueField(id: number, { name, type, shape }: ValueInfo): Field {
  if (!type) return message(id, [text(VALUE.name, name)]);
  const tensor = [integer(VALUE.elementType, type)];
  if (shape) tensor.push(message(VALUE.shape, shape.map(dimField)));
  return message(id, [text(VALUE.name, name), message(VALUE.type, [message(VALUE.tensorType, tensor)])]);
}

function dimField(dim: number | string): Field {
  if (dim === '') return message(VALUE.dim, []);
  return message(VALUE.dim, [typeof dim === 'number' ? integer(VALUE.dimSize, dim) : text(VALUE.dimName, dim)]);
}

export function makeAttribute(name: string, kind: number, payload: Field[], value?: Attribute['value']): Attribute {
  const fields = [text(ATTRIBUTE.name, name), integer(ATTRIBUTE.kind, kind), ...payload];
  return { value, graphs: [], encoded: Buffer.concat(writeFields(fields)) };
}

export type IntegerAttributes = Readonly<Record<string, number | readonly number[]>>;

/** A node of the standard domain. */
export function makeNode(op: string, inputs: string[], outputs: string[], settings: IntegerAttributes = {}): Node {
  const attributes = new Map<string, Attribute>();
  for (const [name, value] of Object.entries(settings)) {
    const single = typeof value === 'number';
    const payload = single ? [integer(ATTRIBUTE.integer, value)] : value.map((v) => integer(ATTRIBUTE.integers, v));
    attributes.set(name, makeAttribute(name, ATTRIBUTE_KIND[single ? 'integer' : 'integers'], payload, value));
  }
  return { op, domain: '', inputs, outputs, attributes, otherFields: [] };
}

export function makeConstant(output: string, data: Float32Array | BigInt64Array, dims: readonly number[]): Node {
  const tensor = message(ATTRIBUTE.tensor, [
    ...dims.map((dim) => integer(TENSOR.dims, dim)),
    integer(TENSOR.type, data instanceof Float32Array ? FLOAT32 : INT64),
    blob(TENSOR.data, new Uint8Array(data.buffer, data.byteOffset, data.byteLength)),
  ]);
  const attributes = new Map([['value', makeAttribute('value', ATTRIBUTE_KIND.tensor, [tensor])]]);
  return { ...makeNode('Constant', [], [output]), attributes };
}
