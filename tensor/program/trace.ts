// A program's function runs once, and leaves a list of its operations. That list is then replayed: on floats for each
// sample, and on the lowering for the circuit.
import { CiphermaxError } from '../../support/errors.js';
import { constantOf, type Constant } from '../constant.js';
import { FloatPrimitives, type FloatTensor } from '../floats.js';
import { Operations, Factored, type Argument } from '../operations.js';
import type { Primitives, Shaped } from '../primitives.js';
import type { Interval } from '../ranges.js';
import type { Shape } from '../shape.js';
import { flatten, isRecord } from './arrays.js';
import type { Tensor as Handle } from './types.js';

/** A constant, or the number of an input or a node. Inputs come first. */
export type Reference = Constant | number;

/** At least one operand is a tensor. `declared` has the ranges that the caller gave for the operands. */
export type Compute = <V extends Shaped>(
  t: Operations<V>,
  operands: readonly Argument<V>[],
  declared: readonly (Interval | undefined)[],
) => Factored<V>;

export interface Computation {
  readonly operands: readonly Reference[];
  readonly compute: Compute;
  /** It is right only while the values of its first operand differ by less. */
  readonly maxSpread?: number;
  /** It is right only while these inputs hold nothing but 0 and 1. */
  readonly flags?: readonly number[];
}

interface Node extends Computation {
  /** As in "matmul 2". */
  readonly name: string;
}

export interface Trace {
  readonly inputs: readonly { readonly name: string; readonly shape: Shape }[];
  readonly nodes: readonly Node[];
  /** The only output of a function that returns a tensor has no name. */
  readonly outputs: readonly { readonly name?: string; readonly value: number }[];
}

/** By the name of an input or of an operation. */
export type Declared = ReadonlyMap<string, Interval>;

const misuse = (message: string): CiphermaxError => new CiphermaxError('BAD_ARGUMENT', message);

const handles = new WeakMap<object, { readonly tracer: Tracer; readonly reference: Reference }>();

export const isHandle = (value: unknown): boolean => handles.has(value as object);

/** Computes along on the first sample, which gives each result its shape, and each mistake its line in a stack trace. */
export class Tracer {
  private readonly nodes: Node[] = [];
  private readonly counts = new Map<string, number>();
  private readonly values: Factored<FloatTensor>[];
  private readonly t: Operations<FloatTensor>;
  private finished = false;

  constructor(
    private readonly inputs: Trace['inputs'],
    sample: readonly FloatTensor[],
    maxValues: number,
  ) {
    this.values = sample.map((value) => new Factored(value));
    this.t = new Operations<FloatTensor>(new FloatPrimitives(undefined, maxValues));
  }

  /** The name of the next operation of a kind. */
  name(kind: string): string {
    if (this.finished) throw misuse(`t.${kind} was called after the program's function had returned.`);
    this.counts.set(kind, (this.counts.get(kind) ?? 0) + 1);
    return `${kind} ${this.counts.get(kind)}`;
  }

  referenceTo(name: string, operand: unknown): Reference {
    const known = handles.get(operand as object);
    if (known?.tracer === this) return known.reference;
    if (known) throw misuse(`A tensor of another program was passed as ${name}. Compute it again in this one.`);
    const { shape, data } = flatten(name, operand);
    return constantOf(shape, data);
  }

  shapeOf(reference: Reference): Shape {
    return (typeof reference === 'number' ? this.values[reference] : reference).shape;
  }

  nodeOf(reference: Reference): Node | undefined {
    return typeof reference === 'number' ? this.nodes[reference - this.inputs.length] : undefined;
  }

  firstValueOf(reference: number): FloatTensor {
    return this.t.valueOf(this.values[reference]);
  }

  handle(reference: Reference): Handle {
    const refuse = (): never => {
      throw misuse('An encrypted tensor is not a number. Use t.add, t.multiply or t.apply in place of an operator.');
    };
    const handle = Object.freeze({ shape: Object.freeze([...this.shapeOf(reference)]), [Symbol.toPrimitive]: refuse });
    handles.set(handle, { tracer: this, reference });
    return handle as unknown as Handle;
  }

  /** An operation on constants alone is computed here, and gives a constant. */
  record(name: string, computation: Computation): Handle {
    const { operands, compute } = computation;
    const { t, values } = this;
    const given = operands.map((operand) => (typeof operand === 'number' ? values[operand] : operand));
    const [first] = operands;
    if (typeof first === 'number' || operands.some((operand) => typeof operand === 'number')) {
      values.push(t.within(name, () => compute(t, given, [])));
      this.nodes.push({ name, ...computation });
      return this.handle(values.length - 1);
    }
    given[0] = new Factored({ shape: first.shape, data: Float64Array.from(first.read()) });
    const { shape, data } = t.within(name, () => t.valueOf(compute(t, given, [])));
    if (!data.every(Number.isFinite)) throw misuse(`On its constants, ${name} gives a value that is not finite.`);
    return this.handle(constantOf(shape, data));
  }

  finish(result: unknown): Trace {
    this.finished = true;
    const named = isRecord(result) && !handles.has(result) ? Object.entries(result) : [];
    const outputs = (named.length > 0 ? named : [[undefined, result] as const]).map(([name, handle]) => {
      const known = handles.get(handle as object);
      if (known?.tracer === this && typeof known.reference === 'number') return { name, value: known.reference };
      const wanted = 'a tensor that depends on an input, or an object of such tensors';
      throw misuse(`The program's function must return ${wanted}. It cannot be async.`);
    });
    return { inputs: this.inputs, nodes: this.nodes, outputs };
  }
}

export const namesOf = ({ inputs, nodes }: Trace): string[] => [...inputs, ...nodes].map(({ name }) => name);

/** The outputs. `onDeclared` sees each value that has a declared range, and gives the one to go on with. */
export function replay<V extends Shaped>(
  trace: Trace,
  primitives: Primitives<V>,
  inputs: readonly V[],
  declared: Declared,
  onDeclared: (name: string, value: V) => V = (_, value) => value,
): V[] {
  const t = new Operations(primitives);
  const names = namesOf(trace);
  const needed = new Set<Reference>(trace.outputs.map(({ value }) => value));
  for (let index = names.length - 1; index >= inputs.length; index--) {
    if (needed.has(index)) for (const operand of trace.nodes[index - inputs.length].operands) needed.add(operand);
  }
  const values: Factored<V>[] = [];
  const evaluate = (index: number): Factored<V> => {
    if (index < inputs.length) return new Factored(inputs[index]);
    const { operands, compute } = trace.nodes[index - inputs.length];
    return compute(
      t,
      operands.map((operand) => (typeof operand === 'number' ? values[operand] : operand)),
      operands.map((operand) => (typeof operand === 'number' ? declared.get(names[operand]) : undefined)),
    );
  };
  const isOutput = (index: number): boolean => trace.outputs.some(({ value }) => value === index);
  names.forEach((name, index) => {
    if (!needed.has(index)) return;
    t.within(name, () => {
      const x = evaluate(index);
      values[index] = declared.has(name) ? new Factored(onDeclared(name, t.valueOf(x))) : x;
      // A norm leaves its last product for later, which then would go by another name.
      if (isOutput(index)) t.valueOf(values[index]);
    });
  });
  return trace.outputs.map(({ value }) => t.valueOf(values[value]));
}
