import { holdsSoftmax, isSoftmax, refuseClearSoftmax } from './audit.js';
import { unfuse } from './fused/index.js';
import { numberAttribute, reads, sortNodes, unsupported } from './graph.js';
import type { Graph, Model, Node, Weight } from './graph.js';

/** A stretch of the graph with no softmax in it, which the runtime runs as one session. */
export interface SegmentStep {
  readonly kind: 'segment';
  readonly inputs: readonly string[];
  readonly outputs: readonly string[];
  /** Views of the model file. Dropped once the session exists, so that the weights are not held twice. */
  source?: { readonly nodes: readonly Node[]; readonly weights: readonly Weight[] };
}

export interface SoftmaxStep {
  readonly kind: 'softmax';
  readonly inputs: readonly [string];
  readonly outputs: readonly [string];
  /** Counts from 0. The two branches of a merged decoder hold the same layers, and share their numbers. */
  readonly layer: number;
  readonly axis: number;
  /** Before opset 13, a row spans every axis from `axis` on. */
  readonly flattens: boolean;
}

/** An If node with softmaxes inside. Its branch is picked outside the runtime. */
export interface BranchStep {
  readonly kind: 'branch';
  /** The condition, then what the branches read from outside. */
  readonly inputs: readonly string[];
  readonly outputs: readonly string[];
  readonly whenTrue: SplitGraph;
  readonly whenFalse: SplitGraph;
}

export type GraphStep = SegmentStep | SoftmaxStep | BranchStep;

export interface SplitGraph {
  readonly steps: readonly GraphStep[];
  readonly outputs: readonly string[];
  readonly layers: number;
}

/** Values that do not depend on the inputs. Each segment gets its own copy, which the runtime can fold. */
interface Constants {
  readonly weights: ReadonlyMap<string, Weight>;
  readonly nodes: ReadonlyMap<string, Node>;
}

const RANDOM = /^(Random|Multinomial|Bernoulli|Dropout)/;

/** Cuts a model at every softmax, or refuses it by naming what would stay in the clear. */
export function splitModel(model: Model): SplitGraph {
  refuseClearSoftmax(model.functionNodes, 'a function of the model');
  return splitGraph(model, model.graph, { weights: new Map(), nodes: new Map() }, 0);
}

function splitGraph(model: Model, graph: Graph, outer: Constants, firstLayer: number): SplitGraph {
  const nodes = sortNodes(unfuse(model, graph));
  const isCut = (node: Node): boolean => isSoftmax(node) || (node.op === 'If' && holdsSoftmax(node));
  refuseClearSoftmax(nodes.filter((node) => !isCut(node)));

  const constants = findConstants(nodes, graph, outer);
  const pending = new Map<string, Node>();
  for (const node of nodes) for (const name of node.outputs) if (!constants.nodes.has(name)) pending.set(name, node);

  const steps: GraphStep[] = [];
  let layer = firstLayer;
  for (const node of nodes.filter(isCut)) {
    const cut = isSoftmax(node) ? softmaxStep(node, model.opset, layer) : branchStep(model, node, constants, layer);
    layer += cut.kind === 'softmax' ? 1 : branchLayers(cut);
    steps.push(takeSegment(cut.inputs, pending, constants), cut);
    for (const name of node.outputs) pending.delete(name);
  }
  const outputs = graph.outputs.map(({ name }) => name);
  steps.push(takeSegment(outputs, pending, constants));
  return { steps: keepUsedOutputs(steps, outputs), outputs, layers: layer - firstLayer };
}

function findConstants(sorted: readonly Node[], graph: Graph, outer: Constants): Constants {
  const weights = new Map([...outer.weights, ...graph.weights.map((weight) => [weight.name, weight] as const)]);
  const nodes = new Map(outer.nodes);
  // A branch may reuse a name of the graph around it.
  for (const { name } of graph.weights) nodes.delete(name);
  for (const node of sorted) {
    const fixed = reads(node).every((name) => weights.has(name) || nodes.has(name));
    for (const name of node.outputs.filter(Boolean)) {
      weights.delete(name);
      if (fixed && !RANDOM.test(node.op) && !holdsSoftmax(node)) nodes.set(name, node);
      else nodes.delete(name);
    }
  }
  return { weights, nodes };
}

/** Takes from `pending` the nodes that `targets` need. Running each node as late as it can keeps the cuts narrow. */
function takeSegment(targets: readonly string[], pending: Map<string, Node>, constants: Constants): SegmentStep {
  const nodes = new Set<Node>();
  const weights: Weight[] = [];
  const inputs: string[] = [];
  const wanted = new Set(targets.filter((n) => pending.has(n) || constants.nodes.has(n) || constants.weights.has(n)));
  const outputs = new Set(wanted);
  for (const name of wanted) {
    const node = pending.get(name) ?? constants.nodes.get(name);
    const weight = constants.weights.get(name);
    if (node) {
      nodes.add(node);
      for (const read of reads(node)) wanted.add(read);
    } else if (weight) weights.push(weight);
    else inputs.push(name);
  }
  for (const name of [...nodes].flatMap((node) => node.outputs)) {
    if (name && pending.has(name)) outputs.add(name);
    pending.delete(name);
  }
  return { kind: 'segment', inputs, outputs: [...outputs], source: { nodes: sortNodes([...nodes]), weights } };
}

function keepUsedOutputs(steps: readonly GraphStep[], outputs: readonly string[]): GraphStep[] {
  const used = new Set(outputs);
  const kept: GraphStep[] = [];
  for (const step of steps.toReversed()) {
    const trimmed = step.kind === 'segment' ? { ...step, outputs: step.outputs.filter((n) => used.has(n)) } : step;
    if (trimmed.outputs.length === 0) continue;
    for (const name of step.inputs) used.add(name);
    kept.push(trimmed);
  }
  return kept.reverse();
}

function softmaxStep(node: Node, opset: number, layer: number): SoftmaxStep {
  const flattens = opset < 13;
  const axis = numberAttribute(node, 'axis', flattens ? 1 : -1);
  return { kind: 'softmax', inputs: [node.inputs[0]], outputs: [node.outputs[0]], layer, axis, flattens };
}

function branchStep(model: Model, node: Node, constants: Constants, layer: number): BranchStep {
  const split = (name: string, first: number): SplitGraph => {
    const graph = node.attributes.get(name)?.graphs[0];
    if (!graph) throw unsupported(`an If node has no ${name}`, 'Export the model again.');
    return splitGraph(model, graph, constants, first);
  };
  const whenTrue = split('then_branch', layer);
  let whenFalse = split('else_branch', layer);
  if (whenFalse.layers !== whenTrue.layers) whenFalse = split('else_branch', layer + whenTrue.layers);
  const outside = reads(node).filter((name) => !constants.weights.has(name) && !constants.nodes.has(name));
  return { kind: 'branch', inputs: [node.inputs[0], ...outside], outputs: node.outputs, whenTrue, whenFalse };
}

function branchLayers({ whenTrue, whenFalse }: BranchStep): number {
  return whenTrue.layers === whenFalse.layers ? whenTrue.layers : whenTrue.layers + whenFalse.layers;
}
