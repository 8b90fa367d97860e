import type { DemoWeights } from './llama.js';

const MEAN_DECAY = 0.9;
const SQUARE_DECAY = 0.98;

/** Adam with decoupled weight decay (Loshchilov and Hutter, 2019). The gains of the norms do not decay. */
export class AdamW {
  private readonly moments;
  private steps = 0;

  constructor(
    weights: DemoWeights,
    private readonly weightDecay: number,
  ) {
    this.moments = Object.values(weights).map((matrix) => ({
      matrix,
      mean: new Float64Array(matrix.values.length),
      square: new Float64Array(matrix.values.length),
    }));
  }

  /** Moves the weights against their gradients, and clears those. */
  step(rate: number): void {
    this.steps++;
    const meanBias = 1 - MEAN_DECAY ** this.steps;
    const squareBias = 1 - SQUARE_DECAY ** this.steps;
    for (const { matrix, mean, square } of this.moments) {
      const { values, gradient } = matrix;
      const decay = matrix.rows === 1 ? 0 : this.weightDecay;
      for (let i = 0; i < values.length; i++) {
        mean[i] += (1 - MEAN_DECAY) * (gradient[i] - mean[i]);
        square[i] += (1 - SQUARE_DECAY) * (gradient[i] * gradient[i] - square[i]);
        values[i] -= rate * (mean[i] / meanBias / (Math.sqrt(square[i] / squareBias) + 1e-8) + decay * values[i]);
      }
      gradient.fill(0);
    }
  }
}
