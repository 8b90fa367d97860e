import { CiphermaxError } from '../../support/errors.js';
import type { Attribute, Graph, Model, Node, ValueInfo, Weight } from './graph.js';
import { ATTRIBUTE, ATTRIBUTE_KIND, GRAPH, MODEL, NODE, TENSOR, VALUE } from './schema.js';
import { all, asFields, asFloat, asInteger, asIntegers, asText, except, one, readFields, writeFields } from './wire.js';
import type { Field } from './wire.js';

/** Parses an ONNX file. Weights stay views of `bytes`, so the result keeps `bytes` alive. */
export function readModel(bytes: Uint8Array): Model {
  try {
    const fields = readFields(bytes);
    const graph = one(fields, MODEL.graph);
    const standard = all(fields, MODEL.opset)
      .map(asFields)
      .find((opset) => readDomain(one(opset, MODEL.opsetDomain)) === '');
    if (!graph || !standard) throw new Error('no graph, or no version of the standard operators');
    return {
      graph: readGraph(graph),
      opset: asInteger(one(standard, MODEL.opsetVersion)),
      functionNodes: all(fields, MODEL.function).flatMap((f) => all(asFields(f), MODEL.functionNode).map(readNode)),
      header: Buffer.concat(writeFields(except(fields, [MODEL.graph]))),
    };
  } catch (cause) {
    const message = `The model file (${bytes.length} bytes) is cut short or is not ONNX. Download or export it again.`;
    throw new CiphermaxError('BAD_FILE', message, { cause });
  }
}

const readDomain = (field: Field | undefined): string => asText(field).replace(/^ai\.onnx$/, '');

function readGraph(field: Field): Graph {
  const fields = asFields(field);
  return {
    nodes: all(fields, GRAPH.node).map(readNode),
    weights: [...all(fields, GRAPH.weight), ...all(fields, GRAPH.sparseWeight)].map(readWeight),
    inputs: all(fields, GRAPH.input).map(readValueInfo),
    outputs: all(fields, GRAPH.output).map(readValueInfo),
    inner: all(fields, GRAPH.inner).map(readValueInfo),
  };
}

function readNode(field: Field): Node {
  const fields = asFields(field);
  return {
    op: asText(one(fields, NODE.op)),
    domain: readDomain(one(fields, NODE.domain)),
    inputs: all(fields, NODE.input).map(asText),
    outputs: all(fields, NODE.output).map(asText),
    attributes: new Map(all(fields, NODE.attribute).map(readAttribute)),
    otherFields: except(fields, Object.values(NODE)),
  };
}

function readAttribute(field: Field): [string, Attribute] {
  const fields = asFields(field);
  const graphs = [...all(fields, ATTRIBUTE.graph), ...all(fields, ATTRIBUTE.graphs)].map(readGraph);
  return [asText(one(fields, ATTRIBUTE.name)), { value: readAttributeValue(fields), graphs, encoded: field.bytes }];
}

function readAttributeValue(fields: readonly Field[]): Attribute['value'] {
  switch (asInteger(one(fields, ATTRIBUTE.kind))) {
    case ATTRIBUTE_KIND.float:
      return asFloat(one(fields, ATTRIBUTE.float));
    case ATTRIBUTE_KIND.integer:
      return asInteger(one(fields, ATTRIBUTE.integer));
    case ATTRIBUTE_KIND.text:
      return asText(one(fields, ATTRIBUTE.text));
    case ATTRIBUTE_KIND.integers:
      return asIntegers(all(fields, ATTRIBUTE.integers));
    default:
      return undefined;
  }
}

function readWeight(field: Field): Weight {
  const tensor = asFields(field.id === GRAPH.weight ? field : one(asFields(field), TENSOR.sparseValues));
  return {
    name: asText(one(tensor, TENSOR.name)),
    type: asInteger(one(tensor, TENSOR.type)),
    dataFile: asInteger(one(tensor, TENSOR.location)) === 1 ? readDataFile(tensor) : undefined,
    field,
  };
}

function readDataFile(tensor: readonly Field[]): string {
  const entries = all(tensor, TENSOR.externalData).map(asFields);
  const location = entries.find((entry) => asText(one(entry, TENSOR.externalKey)) === 'location');
  return asText(one(location ?? [], TENSOR.externalValue));
}

function readValueInfo(field: Field): ValueInfo {
  const fields = asFields(field);
  const tensor = asFields(one(asFields(one(fields, VALUE.type)), VALUE.tensorType));
  const shape = one(tensor, VALUE.shape);
  return {
    name: asText(one(fields, VALUE.name)),
    type: asInteger(one(tensor, VALUE.elementType)),
    shape: shape && all(asFields(shape), VALUE.dim).map(asFields).map(readDim),
  };
}

function readDim(fields: readonly Field[]): number | string {
  const size = one(fields, VALUE.dimSize);
  return size && asInteger(size) >= 0 ? asInteger(size) : asText(one(fields, VALUE.dimName));
}
