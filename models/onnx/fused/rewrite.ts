import type { CiphermaxError } from '../../../support/errors.js';
import { type Node, qualifiedName, unsupported } from '../graph.js';
import type { NodeWriter } from './node-writer.js';

/** A node's inputs under the operator's names. One that the node leaves out is the empty string. */
export type NamedInputs = Readonly<Record<string, string>>;

/** How one fused operator is written with plain ones. Whatever is not listed here is refused. */
export interface Rewrite {
  /** The names of the inputs that it reads, in the operator's order. */
  readonly inputs: readonly string[];
  /** How many of the operator's outputs it writes. */
  readonly outputs: number;
  readonly attributes: readonly string[];
  /** Attributes that it accepts only at the value which turns their feature off. */
  readonly defaults: Readonly<Record<string, number | string>>;
  write(builder: NodeWriter, node: Node, inputs: NamedInputs): void;
}

export function refusal(node: Node, what: string): CiphermaxError {
  return unsupported(`${qualifiedName(node)} with ${what} is not supported`);
}
