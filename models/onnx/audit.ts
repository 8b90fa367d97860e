import { everyNode, qualifiedName, subgraphs, unsupported } from './graph.js';
import type { Node } from './graph.js';

/** Operators that compute a softmax inside, or that hide a whole graph. Linear attention has none. */
const HIDES_SOFTMAX = /(?<!^linear)attention|attn|softmax|moe|beamsearch|greedysearch|^sampling$|^epcontext$/i;

/** The classifiers of ai.onnx.ml have theirs as an attribute. */
const hidesSoftmax = ({ op, attributes, softmaxTakenOut }: Node): boolean =>
  !softmaxTakenOut && (HIDES_SOFTMAX.test(op) || /^SOFTMAX/.test(String(attributes.get('post_transform')?.value)));

/** Operators that may stand between the Exp and the sum of a softmax that is written out. */
const PASSES_THROUGH = new Set(['Cast', 'Identity', 'Mul', 'Where', 'Reshape', 'Transpose']);

export const isSoftmax = (node: Node): boolean => node.op === 'Softmax' && node.domain === '';

export const holdsSoftmax = (node: Node): boolean => everyNode([node]).some(hidesSoftmax);

/**
 * Refuses nodes that would compute a softmax in the clear. Every node that goes to the runtime passes
 * through here, so a form that the splitter does not know cannot run unnoticed.
 */
export function refuseClearSoftmax(nodes: readonly Node[], place?: string): void {
  for (const node of nodes) {
    if (hidesSoftmax(node)) {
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
