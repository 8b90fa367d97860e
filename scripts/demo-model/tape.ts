import { plainSoftmax } from '../../attention/softmax/reference.js';
import { addProduct, Matrix, transpose } from './matrix.js';

export const NORM_EPSILON = 1e-5;

/** The angle by which one place turns each pair of a head's values. */
export function rotaryFrequencies(headSize: number): number[] {
  return Array.from({ length: headSize / 2 }, (_, pair) => 10_000 ** ((-2 * pair) / headSize));
}

/** Reverse-mode differentiation of the few operations in a LLaMa. A matrix has one row for each token. */
export class Tape {
  /** The mean cross-entropy, in nats a token. */
  loss = 0;
  /** What the attention scores add to the objective. */
  penalty = 0;
  private readonly steps: (() => void)[] = [];

  /** Adds the gradient of `loss + penalty` to every matrix that took part. */
  backward(): void {
    for (const step of this.steps.toReversed()) step();
  }

  embed(table: Matrix, tokens: readonly number[]): Matrix {
    const width = table.columns;
    const y = new Matrix(tokens.length, width);
    tokens.forEach((token, r) => y.values.set(table.values.subarray(token * width, (token + 1) * width), r * width));
    this.steps.push(() => {
      tokens.forEach((token, r) => {
        for (let c = 0; c < width; c++) table.gradient[token * width + c] += y.gradient[r * width + c];
      });
    });
    return y;
  }

  /** x · weightᵀ */
  linear(x: Matrix, weight: Matrix): Matrix {
    const y = new Matrix(x.rows, weight.rows);
    addProduct(y.values, x.values, weight.values, x.columns);
    this.steps.push(() => {
      addProduct(x.gradient, y.gradient, transpose(weight.values, weight.rows, weight.columns), weight.rows);
      const byOutput = transpose(y.gradient, y.rows, y.columns);
      addProduct(weight.gradient, byOutput, transpose(x.values, x.rows, x.columns), x.rows);
    });
    return y;
  }

  add(a: Matrix, b: Matrix): Matrix {
    const y = new Matrix(a.rows, a.columns);
    for (let i = 0; i < y.values.length; i++) y.values[i] = a.values[i] + b.values[i];
    this.steps.push(() => {
      for (let i = 0; i < y.values.length; i++) {
        a.gradient[i] += y.gradient[i];
        b.gradient[i] += y.gradient[i];
      }
    });
    return y;
  }

  rmsNorm(x: Matrix, gain: Matrix): Matrix {
    const width = x.columns;
    const y = new Matrix(x.rows, width);
    for (let at = 0; at < x.values.length; at += width) {
      const scale = 1 / Math.sqrt(dot(x.values, at, x.values, at, width) / width + NORM_EPSILON);
      for (let c = 0; c < width; c++) y.values[at + c] = x.values[at + c] * scale * gain.values[c];
      this.steps.push(() => {
        const along = (dot(y.gradient, at, y.values, at, width) * scale * scale) / width;
        for (let c = 0; c < width; c++) {
          x.gradient[at + c] += y.gradient[at + c] * gain.values[c] * scale - x.values[at + c] * along;
          gain.gradient[c] += y.gradient[at + c] * x.values[at + c] * scale;
        }
      });
    }
    return y;
  }

  swiglu(gate: Matrix, up: Matrix): Matrix {
    const y = new Matrix(gate.rows, gate.columns);
    const sigmoid = new Float64Array(y.values.length);
    for (let i = 0; i < sigmoid.length; i++) {
      sigmoid[i] = 1 / (1 + Math.exp(-gate.values[i]));
      y.values[i] = gate.values[i] * sigmoid[i] * up.values[i];
    }
    this.steps.push(() => {
      for (let i = 0; i < sigmoid.length; i++) {
        up.gradient[i] += y.gradient[i] * gate.values[i] * sigmoid[i];
        gate.gradient[i] += y.gradient[i] * up.values[i] * sigmoid[i] * (1 + gate.values[i] * (1 - sigmoid[i]));
      }
    });
    return y;
  }

  /** Turns value i of each head together with value i + headSize / 2. */
  rotary(x: Matrix, headSize: number): Matrix {
    const y = new Matrix(x.rows, x.columns);
    const frequencies = rotaryFrequencies(headSize);
    const turn = (from: Float64Array, to: Float64Array, direction: number): void => {
      for (let r = 0; r < x.rows; r++) {
        frequencies.forEach((frequency, pair) => {
          const cos = Math.cos(r * frequency);
          const sin = Math.sin(r * frequency) * direction;
          for (let i = r * x.columns + pair; i < (r + 1) * x.columns; i += headSize) {
            const j = i + headSize / 2;
            to[i] += from[i] * cos - from[j] * sin;
            to[j] += from[j] * cos + from[i] * sin;
          }
        });
      }
    };
    turn(x.values, y.values, 1);
    this.steps.push(() => turn(y.gradient, x.gradient, -1));
    return y;
  }

  /** Causal attention with grouped heads. Each query adds `scorePenalty` times its mean squared score to `penalty`. */
  attend(q: Matrix, k: Matrix, v: Matrix, headSize: number, scorePenalty: number): Matrix {
    const y = new Matrix(q.rows, q.columns);
    const group = q.columns / k.columns;
    const scale = 1 / Math.sqrt(headSize);
    for (let head = 0; head < q.columns / headSize; head++) {
      const keyAt = (place: number): number => place * k.columns + Math.floor(head / group) * headSize;
      for (let r = 0; r < q.rows; r++) {
        const at = r * q.columns + head * headSize;
        const weight = scorePenalty / (q.rows * (r + 1));
        const scores = new Float64Array(r + 1);
        for (let p = 0; p <= r; p++) scores[p] = scale * dot(q.values, at, k.values, keyAt(p), headSize);
        const shares = plainSoftmax(scores, r + 1);
        for (let p = 0; p <= r; p++) {
          addScaled(y.values, at, shares[p], v.values, keyAt(p), headSize);
          this.penalty += weight * scores[p] * scores[p];
        }
        this.steps.push(() => {
          const mean = dot(y.gradient, at, y.values, at, headSize);
          for (let p = 0; p <= r; p++) {
            const byShare = dot(y.gradient, at, v.values, keyAt(p), headSize);
            const byProduct = scale * (shares[p] * (byShare - mean) + 2 * weight * scores[p]);
            addScaled(v.gradient, keyAt(p), shares[p], y.gradient, at, headSize);
            addScaled(q.gradient, at, byProduct, k.values, keyAt(p), headSize);
            addScaled(k.gradient, keyAt(p), byProduct, q.values, at, headSize);
          }
        });
      }
    }
    return y;
  }

  crossEntropy(logits: Matrix, targets: readonly number[]): void {
    targets.forEach((target, r) => {
      const at = r * logits.columns;
      const shares = plainSoftmax(logits.values.subarray(at, at + logits.columns), logits.columns);
      this.loss -= Math.log(shares[target]) / targets.length;
      this.steps.push(() => {
        addScaled(logits.gradient, at, 1 / targets.length, shares, 0, shares.length);
        logits.gradient[at + target] -= 1 / targets.length;
      });
    });
  }
}

function dot(a: Float64Array, aAt: number, b: Float64Array, bAt: number, length: number): number {
  let sum = 0;
  for (let i = 0; i < length; i++) sum += a[(aAt + i) | 0] * b[(bAt + i) | 0];
  return sum;
}

function addScaled(to: Float64Array, toAt: number, by: number, from: Float64Array, at: number, length: number): void {
  for (let i = 0; i < length; i++) to[(toAt + i) | 0] += by * from[(at + i) | 0];
}
