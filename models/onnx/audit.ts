import { everyNode, qualifiedName, subgraphs, unsupported } from './graph.js';
import type { Node } from './graph.js';

/** Operators that compute attention or a softmax inside, or that hide a whole graph. */
const HIDES_SOFTMAX = /attention|attn|softmax|beamsearch|greedysearch|^sampling$|^epcontext$/i;

/** Operators that may stand between the Exp and the sum of a softmax that is written out. */
const PASSES_THROUGH = new Set(['Cast', 'Identity', 'Mul', 'Where', 'Reshape', 'Transpose']);

export const isSoftmax = (node: Node): boolean => node.op === 'Softmax' && node.domain === '';

export const holdsSoftmax = (node: Node): boolean => everyNode([node]).some((inner) => HIDES_SOFTMAX.test(inner.op));

/**
 * Refuses nodes that would compute a softmax in the clear. Every node that goes to the runtime passes
 * through here, so a form that the splitter does not know cannot run unnoticed.
 */
export function refuseClearSoftmax(nodes: readonly Node[], place?: string): void {
  for (const node of nodes) {
    if (HIDES_SOFTMAX.test(node.op)) {
      const name = qualifiedName(node);
      throw unsupported(place ? `it has ${name} inside ${place}` : `the operator ${name} is not supported`);
    }
    for (const graph of subgraphs(node)) refuseClearSoftmax(graph.nodes, place ?? `a ${node.op} node`);
  }
  const exponentials = new Set<string>();
  for (const node of nodes) {
    const fed = node.inputs.some((name) => exponentials.has(name));
    if (node.op === 'Exp' || (fed && PASSES_THROUGH.has(node.op))) exponentials.add(node.outputs[0]);
    if ((fed && node.op === 'ReduceSum') || node.op === 'ReduceLogSumExp') {
      throw unsupported(`it has a softmax written out with ${fed ? 'Exp and ReduceSum' : node.op}`);
    }
  }
}
