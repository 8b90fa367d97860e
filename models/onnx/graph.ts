import { CiphermaxError } from '../../support/errors.js';
import type { Field } from './wire.js';

/** ONNX's element types by their number, under the names that onnxruntime-node gives them. */
export const ELEMENT_TYPES: readonly string[] = [
  'undefined',
  'float32',
  'uint8',
  'int8',
  'uint16',
  'int16',
  'int32',
  'int64',
  'string',
  'bool',
  'float16',
  'float64',
  'uint32',
  'uint64',
];

export const FLOAT32 = 1;
export const INT64 = 7;
export const FLOAT16 = 10;

export interface Attribute {
  /** Set for integers, floats, strings and lists of integers. */
  readonly value?: number | string | readonly number[];
  readonly graphs: readonly Graph[];
  /** The attribute as the file has it. */
  readonly encoded: Uint8Array;
}

export interface Node {
  readonly op: string;
  /** Empty for the standard operators. */
  readonly domain: string;
  /** An empty name is an optional input or output that was left out. */
  readonly inputs: readonly string[];
  readonly outputs: readonly string[];
  readonly attributes: ReadonlyMap<string, Attribute>;
  readonly otherFields: readonly Field[];
  /** Set on a fused node that stays in the graph, with its softmax moved in front of it. */
  readonly softmaxTakenOut?: true;
}

export interface Weight {
  readonly name: string;
  readonly type: number;
  /** The file beside the model that holds the numbers, if they are external. */
  readonly dataFile?: string;
  /** The graph's field that holds it, dense or sparse. */
  readonly field: Field;
}

export interface ValueInfo {
  readonly name: string;
  /** 0 when the file does not say, or the value is not a tensor. */
  readonly type: number;
  readonly shape?: readonly (number | string)[];
}

export interface Graph {
  readonly nodes: readonly Node[];
  readonly weights: readonly Weight[];
  readonly inputs: readonly ValueInfo[];
  readonly outputs: readonly ValueInfo[];
  readonly inner: readonly ValueInfo[];
}

export interface Model {
  readonly graph: Graph;
  /** The version of the standard operators. */
  readonly opset: number;
  /** The bodies of the model's own functions. */
  readonly functionNodes: readonly Node[];
  /** Every field but the graph, encoded. */
  readonly header: Uint8Array;
}

export const subgraphs = (node: Node): Graph[] => [...node.attributes.values()].flatMap(({ graphs }) => graphs);

/** The nodes and all those nested in them. */
export function everyNode(nodes: readonly Node[]): Node[] {
  return nodes.flatMap((node) => [node, ...subgraphs(node).flatMap((graph) => everyNode(graph.nodes))]);
}

export const qualifiedName = (node: Node): string => (node.domain ? `${node.domain}.${node.op}` : node.op);

export function numberAttribute(node: Node, name: string, fallback: number): number {
  const value = node.attributes.get(name)?.value;
  return typeof value === 'number' ? value : fallback;
}

/** The values that a node reads, with those that its subgraphs take from outside. */
export function reads(node: Node): string[] {
  return [...node.inputs.filter(Boolean), ...subgraphs(node).flatMap(outerReads)];
}

function outerReads(graph: Graph): string[] {
  const own = new Set([...graph.inputs, ...graph.weights].map(({ name }) => name));
  for (const node of graph.nodes) for (const output of node.outputs) own.add(output);
  const used = new Set([...graph.nodes.flatMap(reads), ...graph.outputs.map(({ name }) => name)]);
  return [...used].filter((name) => !own.has(name));
}

/** Orders nodes so that each follows those it reads from. Files do not always do so. */
export function sortNodes(nodes: readonly Node[]): Node[] {
  const producers = new Map(nodes.flatMap((node) => node.outputs.map((name) => [name, node] as const)));
  const sorted = new Set<Node>();
  const entered = new Set<Node>();
  // An explicit stack, since a deep model would overflow the call stack.
  const stack = nodes.toReversed();
  while (stack.length > 0) {
    const node = stack[stack.length - 1];
    const waiting = reads(node).flatMap((name) => producers.get(name) ?? []);
    const next = waiting.find((producer) => !sorted.has(producer));
    entered.add(node);
    if (!next) sorted.add(stack.pop()!);
    else if (!entered.has(next)) stack.push(next);
    else throw new CiphermaxError('BAD_FILE', `The graph has a cycle through ${next.op}. Export the model again.`);
  }
  return [...sorted];
}

export function unsupported(what: string, remedy = 'Export the model with plain (eager) attention.'): CiphermaxError {
  return new CiphermaxError('UNSUPPORTED_MODEL', `Cannot encrypt this model's softmax: ${what}. ${remedy}`);
}
