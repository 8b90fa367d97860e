// The field numbers of onnx.proto that we read or write, grouped by message.

export const MODEL = { graph: 7, opset: 8, opsetDomain: 1, opsetVersion: 2, function: 25, functionNode: 7 } as const;
export const GRAPH = { node: 1, name: 2, weight: 5, input: 11, output: 12, inner: 13, sparseWeight: 15 } as const;
export const NODE = { input: 1, output: 2, op: 4, attribute: 5, domain: 7 } as const;
/** Not among the fields above, so a node that is read keeps its name in `otherFields`. */
export const NODE_NAME = 3;
export const TENSOR = {
  dims: 1,
  type: 2,
  name: 8,
  floats: 4,
  int32s: 5,
  int64s: 7,
  data: 9,
  doubles: 10,
  externalData: 13,
  externalKey: 1,
  externalValue: 2,
  location: 14,
  sparseValues: 1,
} as const;

export const ATTRIBUTE = {
  name: 1,
  float: 2,
  integer: 3,
  text: 4,
  tensor: 5,
  graph: 6,
  integers: 8,
  graphs: 11,
  kind: 20,
} as const;
export const ATTRIBUTE_KIND = { float: 1, integer: 2, text: 3, tensor: 4, graph: 5, integers: 7 } as const;

/** ValueInfoProto and the messages nested in it, from the outside in. */
export const VALUE = {
  name: 1,
  type: 2,
  tensorType: 1,
  elementType: 1,
  shape: 2,
  dim: 1,
  dimSize: 1,
  dimName: 2,
} as const;
