import { FLOAT32, INT64 } from '../graph.js';
import type { Node } from '../graph.js';
import { makeConstant, makeNode } from '../write.js';
import type { IntegerAttributes } from '../write.js';

/** The name of a value, or an integer, which becomes an int64 tensor of one element. */
export type NodeInput = string | number;

const END = Number.MAX_SAFE_INTEGER;

/**
 * Collects the plain operators that replace one fused node. It keeps to operators whose form has not changed
 * since opset 11, so one rewrite serves every file. Sizes are int64 tensors of one element.
 */
export class NodeWriter {
  readonly nodes: Node[] = [];
  private readonly known = new Map<string, string>();

  /** `type` is the float type of the fused node. The arithmetic itself is in float32. */
  constructor(
    private readonly prefix: string,
    private readonly type: number,
  ) {}

  op(op: string, operands: readonly NodeInput[], attributes: IntegerAttributes = {}): string {
    const inputs = operands.map((operand) => (typeof operand === 'number' ? this.integers([operand]) : operand));
    return this.once(JSON.stringify([op, inputs, attributes]), (name) => makeNode(op, inputs, [name], attributes));
  }

  integers(values: readonly number[], dims = [values.length]): string {
    return this.once(`${values}:${dims}`, (name) => makeConstant(name, BigInt64Array.from(values, BigInt), dims));
  }

  float(value: number): string {
    return this.once(`float ${value}`, (name) => makeConstant(name, Float32Array.of(value), []));
  }

  /** Gives a result the name and the type that the fused node gave it, if the graph asked for it. */
  output(name: string | undefined, value: string): void {
    if (name) this.nodes.push(makeNode('Cast', [value], [name], { to: this.type }));
  }

  /** A float input of the fused node, as float32. */
  input = (name: string): string => (this.type === FLOAT32 ? name : this.toFloat(name));
  toFloat = (x: NodeInput): string => this.op('Cast', [x], { to: FLOAT32 });
  toInteger = (x: string): string => this.op('Cast', [x], { to: INT64 });

  add = (a: NodeInput, b: NodeInput): string => this.op('Add', [a, b]);
  sub = (a: NodeInput, b: NodeInput): string => this.op('Sub', [a, b]);
  mul = (a: NodeInput, b: NodeInput): string => this.op('Mul', [a, b]);
  div = (a: NodeInput, b: NodeInput): string => this.op('Div', [a, b]);
  less = (a: NodeInput, b: NodeInput): string => this.op('Less', [a, b]);
  equal = (a: NodeInput, b: NodeInput): string => this.op('Equal', [a, b]);
  and = (a: string, b: string): string => this.op('And', [a, b]);
  where = (condition: string, a: NodeInput, b: NodeInput): string => this.op('Where', [condition, a, b]);
  max = (a: NodeInput, b: NodeInput): string => this.where(this.less(a, b), b, a);
  min = (a: NodeInput, b: NodeInput): string => this.where(this.less(a, b), a, b);
  or = (a: string, b: string): string => this.op('Or', [a, b]);
  concat = (parts: readonly NodeInput[], axis: number): string => this.op('Concat', parts, { axis });
  transpose = (x: string, perm: readonly number[]): string => this.op('Transpose', [x], { perm });
  dim = (x: string, axis: number): string => this.op('Gather', [this.op('Shape', [x]), axis]);
  rank = (x: string): string => this.op('Shape', [this.op('Shape', [x])]);

  slice(x: string, axis: number, start: NodeInput, end: NodeInput = END): string {
    return this.op('Slice', [x, start, end, axis]);
  }

  shape(dims: readonly NodeInput[]): string {
    return dims.every((dim) => typeof dim === 'number') ? this.integers(dims) : this.concat(dims, 0);
  }

  /** A 0 keeps the size of that axis and a -1 takes what is left. */
  reshape(x: string, dims: readonly NodeInput[]): string {
    return this.op('Reshape', [x, this.shape(dims)]);
  }

  /** 0, 1, ... up to `count`, along one axis of a tensor of rank 4. */
  count(count: string, axis: number): string {
    const limit = this.op('Squeeze', [count]);
    const values = this.op('Range', [this.integers([0], []), limit, this.integers([1], [])]);
    return axis === 3 ? values : this.reshape(values, [-1, ...Array<number>(3 - axis).fill(1)]);
  }

  private once(key: string, make: (name: string) => Node): string {
    if (!this.known.has(key)) {
      const name = `${this.prefix}/${this.nodes.length}`;
      this.known.set(key, name);
      this.nodes.push(make(name));
    }
    return this.known.get(key)!;
  }
}
