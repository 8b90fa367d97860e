import { FLOAT16, FLOAT32, qualifiedName } from '../graph.js';
import type { Graph, Model, Node } from '../graph.js';
import { NodeWriter } from './node-writer.js';
import { experts, quantizedExperts } from './experts.js';
import { groupQueryAttention } from './group-query.js';
import { multiHeadAttention, projectedAttention } from './multi-head.js';
import { refusal, type Rewrite } from './rewrite.js';
import { standardAttention } from './standard.js';

const REWRITES = new Map<string, Rewrite>([
  ['com.microsoft.GroupQueryAttention', groupQueryAttention],
  ['com.microsoft.MultiHeadAttention', multiHeadAttention],
  ['com.microsoft.Attention', projectedAttention],
  ['Attention', standardAttention],
  ['com.microsoft.MoE', experts],
  ['com.microsoft.QMoE', quantizedExperts],
]);

const OLDEST_OPSET = 11;

/** The nodes of a graph, with the softmax of each fused operator brought out as a Softmax node. */
export function unfuse(model: Model, graph: Graph): Node[] {
  return graph.nodes.flatMap((node) => {
    const rewrite = REWRITES.get(qualifiedName(node));
    if (!rewrite) return [node];
    checkSupported(node, rewrite, model.opset);
    const builder = new NodeWriter(`${node.outputs[0]}/unfused`, floatType(node, [graph, model.graph]));
    rewrite.write(builder, node, Object.fromEntries(rewrite.inputs.map((name, i) => [name, node.inputs[i] ?? ''])));
    return builder.nodes;
  });
}

function checkSupported(node: Node, rewrite: Rewrite, opset: number): void {
  const refuse = (what: string): never => {
    throw refusal(node, what);
  };
  if (opset < OLDEST_OPSET) refuse(`opset ${opset}`);
  for (const [name, { value }] of node.attributes) {
    const off = value !== undefined && rewrite.defaults[name] === value;
    if (!off && !rewrite.attributes.includes(name)) refuse(`the attribute ${name} = ${value}`);
  }
  node.inputs.forEach((name, i) => name && i >= rewrite.inputs.length && refuse(`input ${i} ("${name}")`));
  node.outputs.forEach((name, i) => name && i >= rewrite.outputs && refuse(`output ${i} ("${name}")`));
}

/** The float type that the file declares next to the node, or else the one that most of its weights have. */
function floatType(node: Node, graphs: readonly Graph[]): number {
  const near = new Set([...node.inputs, ...node.outputs]);
  const declared = graphs
    .flatMap((graph) => [...graph.inputs, ...graph.outputs, ...graph.inner, ...graph.weights])
    .find(({ name, type }) => near.has(name) && (type === FLOAT32 || type === FLOAT16));
  if (declared) return declared.type;
  const count = (type: number): number => graphs.flatMap((g) => g.weights).filter((w) => w.type === type).length;
  return count(FLOAT16) > count(FLOAT32) ? FLOAT16 : FLOAT32;
}
