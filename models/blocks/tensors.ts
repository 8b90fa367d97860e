// A stage's stored tensors, as the constants of tensor operations.
import { centeredConstant, storedConstant, stridedConstant, type Constant, type Store } from '../../tensor/constant.js';
import { sizeOf, type Shape } from '../../tensor/shape.js';

export interface Projection {
  /** The outputs' axes, and then the inputs'. */
  readonly weights: Constant;
  readonly bias?: Constant;
}

export interface LinearOptions {
  readonly bias?: boolean;
  /** Stored with a row for each input, as `Conv1D` does, and not for each output. */
  readonly transposed?: boolean;
  /** The heads that are stored, where several of the result share each. Their slots would be there in any case. */
  readonly sharedHeads?: number;
  /** Subtracts the mean from each row of the result, at no cost: it is taken from the weights. */
  readonly centered?: boolean;
  /** The weights are the table of the tokens. */
  readonly tied?: boolean;
}

/** One of several projections that are stored side by side. */
export type Part = readonly [index: number, count: number];

/** Each constant is made once, so a stage that runs many times reads it once. */
export class StageTensors {
  /** Of the tensors named so far, without the prefix. */
  readonly shapes = new Map<string, Shape>();
  /** The same for tensors that all layers read, which have no prefix. */
  readonly sharedShapes = new Map<string, Shape>();
  readonly tied = new Set<string>();
  private readonly constants = new Map<string, Constant>();
  private readonly projections = new Map<string, Projection>();

  constructor(
    private readonly store: Store,
    private readonly prefix: string,
  ) {}

  stored(name: string, shape: Shape): Constant {
    if (!this.constants.has(name)) {
      this.shapes.set(name, shape);
      this.constants.set(name, storedConstant(this.store, this.prefix + name, shape));
    }
    return this.constants.get(name)!;
  }

  shared(name: string, shape: Shape): Constant {
    if (!this.constants.has(name)) {
      this.sharedShapes.set(name, shape);
      this.constants.set(name, storedConstant(this.store, name, shape));
    }
    return this.constants.get(name)!;
  }

  projection(name: string, to: Shape, from: Shape, options: LinearOptions, part: Part = [0, 1]): Projection {
    const key = `${name} ${part}`;
    if (!this.projections.has(key)) this.projections.set(key, this.arrange(name, to, from, options, part));
    return this.projections.get(key)!;
  }

  private arrange(name: string, to: Shape, from: Shape, options: LinearOptions, [index, count]: Part): Projection {
    const { transposed, sharedHeads = to[0] } = options;
    const inputs = sizeOf(from);
    const headSize = sizeOf(to.slice(1));
    const outputs = count * sharedHeads * headSize;
    /** `down` and `across` are the distances in the tensor from one output to the next, and from one input. */
    const arranged = (tensor: Constant, columns: Shape, down: number, across: number): Constant => {
      const picked = stridedConstant(tensor, [...to, ...columns], {
        start: index * sharedHeads * headSize * down,
        sizes: [sharedHeads, to[0] / sharedHeads, headSize, sizeOf(columns)],
        strides: [headSize * down, 0, down, across],
      });
      return options.centered ? centeredConstant(picked, sizeOf(to)) : picked;
    };
    if (options.tied) this.tied.add(`${name}.weight`);
    const weights = transposed
      ? arranged(this.stored(`${name}.weight`, [inputs, outputs]), from, 1, outputs)
      : arranged(this.stored(`${name}.weight`, [outputs, inputs]), from, inputs, 1);
    return { weights, bias: options.bias ? arranged(this.stored(`${name}.bias`, [outputs]), [], 1, 1) : undefined };
  }
}
