import { Matrix } from './matrix.js';
import { Tape } from './tape.js';

export interface DemoShape {
  readonly vocabulary: number;
  readonly layers: number;
  readonly heads: number;
  readonly keyValueHeads: number;
  readonly headSize: number;
  readonly feedForward: number;
  /** The length of a training window. */
  readonly context: number;
}

/** By name. A projection has one row for each output, and the gain of a norm is a single row. */
export type DemoWeights = Record<string, Matrix>;

/** `random` gives numbers in [0, 1). */
export function initialWeights(shape: DemoShape, random: () => number): DemoWeights {
  const width = shape.heads * shape.headSize;
  const keyWidth = shape.keyValueHeads * shape.headSize;
  const matrix = (rows: number, columns: number): Matrix => {
    const result = new Matrix(rows, columns);
    result.values.set(result.values.map(() => (rows === 1 ? 1 : (2 * random() - 1) / Math.sqrt(2 * columns))));
    return result;
  };
  const weights: DemoWeights = { embedding: matrix(shape.vocabulary, width), final_norm: matrix(1, width) };
  for (let layer = 0; layer < shape.layers; layer++) {
    weights[`${layer}.attention_norm`] = matrix(1, width);
    weights[`${layer}.query`] = matrix(width, width);
    weights[`${layer}.key`] = matrix(keyWidth, width);
    weights[`${layer}.value`] = matrix(keyWidth, width);
    weights[`${layer}.output`] = matrix(width, width);
    weights[`${layer}.feed_forward_norm`] = matrix(1, width);
    weights[`${layer}.gate`] = matrix(shape.feedForward, width);
    weights[`${layer}.up`] = matrix(shape.feedForward, width);
    weights[`${layer}.down`] = matrix(width, shape.feedForward);
  }
  return weights;
}

/** Predicts each token of the window from those before it. The embedding doubles as the output projection. */
export function predictWindow(
  shape: DemoShape,
  weights: DemoWeights,
  window: readonly number[],
  scorePenalty = 0,
): Tape {
  const tape = new Tape();
  let x = tape.embed(weights.embedding, window.slice(0, -1));
  for (let layer = 0; layer < shape.layers; layer++) {
    const project = (input: Matrix, name: string): Matrix => tape.linear(input, weights[`${layer}.${name}`]);

    let normed = tape.rmsNorm(x, weights[`${layer}.attention_norm`]);
    const query = tape.rotary(project(normed, 'query'), shape.headSize);
    const key = tape.rotary(project(normed, 'key'), shape.headSize);
    x = tape.add(x, project(tape.attend(query, key, project(normed, 'value'), shape.headSize, scorePenalty), 'output'));

    normed = tape.rmsNorm(x, weights[`${layer}.feed_forward_norm`]);
    x = tape.add(x, project(tape.swiglu(project(normed, 'gate'), project(normed, 'up')), 'down'));
  }
  tape.crossEntropy(tape.linear(tape.rmsNorm(x, weights.final_norm), weights.embedding), window.slice(1));
  return tape;
}
