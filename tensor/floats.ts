// The primitives on plain numbers. They calibrate the ranges, and run what is public.
import { plainSoftmax } from '../attention/softmax/reference.js';
import { CiphermaxError } from '../support/errors.js';
import { isConstant, viewShape, viewValues, type Axes, type Constant } from './constant.js';
import { attend, multiplyRows, scoresOf } from './float-matmul.js';
import {
  combined,
  finiteInterval,
  jointShape,
  mapped,
  measured,
  spread,
  sumAlong,
  type Numbers,
} from './float-loops.js';
import {
  labelOf,
  type MoveTerm,
  type Padding,
  type Primitives,
  type Shift,
  type SmoothFunction,
} from './primitives.js';
import { hull, intervalOf, record, scoresKey, type Interval, type Ranges } from './ranges.js';
import { acrossZero, notFinite, seesNothing } from './refusals.js';
import { showShape, sizeOf, stridesOf, sumOverAxes, withAxis, type Shape } from './shape.js';

export interface FloatTensor {
  readonly shape: Shape;
  readonly data: Float64Array;
  /** Under which its range is recorded. */
  readonly key?: string;
}

/** The index that a shift reads on an axis of some size, or NaN. */
export function shifted(shift: Shift | undefined, axis: number, index: number, size: number): number {
  if (shift?.axis !== axis) return index;
  const source = shift.wrap ? (((index + shift.by) % size) + size) % size : index + shift.by;
  if (shift.repeats && source >= size) return size - 1;
  return source >= 0 && source < size ? source : NaN;
}

const numbersOf = (operand: FloatTensor | Constant): Numbers =>
  isConstant(operand) ? { shape: operand.shape, data: operand.read() } : operand;

/** A padding mask as one of the scores, [sequences, 1, keys]. */
function keysSeen({ shape, data }: FloatTensor): Constant {
  const axes = [1, 2, 0];
  return { shape: viewShape(shape, axes), read: () => viewValues(data, shape, axes) };
}

/** The scores are [queries, groups, keys], where the groups end with the heads. */
function addByDistance(scores: Float64Array, bias: Constant, groups: number, keys: number): void {
  const [heads, distances] = bias.shape;
  const values = bias.read();
  for (let row = 0; row * keys < scores.length; row++) {
    const start = (row % heads) * distances + keys - 1 - Math.floor(row / groups);
    for (let key = 0; key < keys; key++) scores[row * keys + key] += values[start + key];
  }
}

export class FloatPrimitives implements Primitives<FloatTensor> {
  /**
   * Without `ranges` nothing is recorded. A result of more than `maxValues` is refused before it is made. The first
   * `rowAxes` axes of a value tell its rows apart.
   */
  constructor(
    private readonly ranges?: Ranges,
    private readonly maxValues = Infinity,
    private readonly rowAxes = 1,
  ) {}

  /** Records a value under a key. The inputs of a program pass through here too. */
  observe(key: string | undefined, x: FloatTensor): FloatTensor {
    if (!this.ranges || key === undefined) return x;
    const seen = measured(x.data, sizeOf(x.shape.slice(0, this.rowAxes)));
    if (!seen[0].every(Number.isFinite)) throw notFinite(key);
    record(this.ranges, key, seen);
    return { ...x, key };
  }

  view(x: FloatTensor, axes: Axes): FloatTensor {
    return { shape: viewShape(x.shape, axes), data: viewValues(x.data, x.shape, axes), key: x.key };
  }

  regroup(x: FloatTensor, shape: Shape): FloatTensor {
    return { ...x, shape };
  }

  move(key: string | undefined, x: FloatTensor, shape: Shape, terms: readonly MoveTerm[]): FloatTensor {
    this.checkSize(key, shape);
    const data = new Float64Array(sizeOf(shape));
    const strides = stridesOf(x.shape);
    for (const { shift, weight } of terms) {
      const sources = sumOverAxes(shape, (axis, index) =>
        x.shape[axis] === 1 && shift?.axis !== axis ? 0 : shifted(shift, axis, index, x.shape[axis]) * strides[axis],
      );
      const weights = weight && spread(shape, numbersOf(weight));
      for (let i = 0; i < data.length; i++) if (sources[i] >= 0) data[i] += x.data[sources[i]] * (weights?.[i] ?? 1);
    }
    return this.observe(key, { shape, data });
  }

  matmul(key: string, x: FloatTensor, weights: Constant, contracted: number): FloatTensor {
    const shape = [...x.shape.slice(0, -contracted), ...weights.shape.slice(0, -contracted)];
    this.checkSize(key, shape);
    return this.observe(key, { shape, data: multiplyRows(x.data, weights.read(), sizeOf(x.shape.slice(-contracted))) });
  }

  add(key: string, a: FloatTensor, b: FloatTensor | Constant, sign: 1 | -1): FloatTensor {
    this.checkSize(key, jointShape(a.shape, b.shape));
    return this.observe(key, combined(a, sign > 0 ? 'plus' : 'minus', numbersOf(b)));
  }

  addConstant(key: string, x: FloatTensor, constant: Constant): FloatTensor {
    return this.add(key, x, constant, 1);
  }

  multiply(key: string, a: FloatTensor, b: FloatTensor, summedAxis?: number): FloatTensor {
    this.checkSize(key, jointShape(a.shape, b.shape));
    const product = combined(a, 'times', b);
    return this.observe(key, summedAxis === undefined ? product : sumAlong(product, summedAxis));
  }

  sum(key: string, x: FloatTensor, axis: number, factor = 1): FloatTensor {
    const { shape, data } = sumAlong(x, axis);
    return this.observe(key, { shape, data: mapped(data, (sum) => sum * factor) });
  }

  apply(key: string, x: FloatTensor, { f, relative }: SmoothFunction): FloatTensor {
    const data = mapped(x.data, f);
    if (this.ranges && !intervalOf(data).every(Number.isFinite))
      throw (relative ? acrossZero : notFinite)(key, intervalOf(x.data));
    return this.observe(key, { shape: x.shape, data });
  }

  relu(key: string, { shape, data }: FloatTensor): FloatTensor {
    return this.observe(key, { shape, data: mapped(data, (value) => Math.max(value, 0)) });
  }

  softmax(key: string, x: FloatTensor, mask?: Constant, domain?: Interval, seen?: FloatTensor): FloatTensor {
    const whole = seen ? this.privateMask(key, x, seen, mask) : mask;
    if (this.ranges && domain) record(this.ranges, scoresKey(key), [domain, domain]);
    return this.observe(key, this.probabilities(key, x, whole, 1));
  }

  attention(
    key: string,
    q: FloatTensor,
    k: FloatTensor,
    v: FloatTensor,
    scale: number,
    mask?: Constant,
    padding: Padding<FloatTensor> = {},
  ): FloatTensor {
    const keys = k.shape[0];
    const width = q.shape.at(-1)!;
    const groups = sizeOf(q.shape.slice(1, -1));
    const shape = [...q.shape.slice(0, -1), keys];
    this.checkSize(key, [...shape, width]);
    const sizes = { groups, keys, width };
    const scores = scoresOf(q.data, k.data, sizes, scale);
    const heads = q.shape.length > 2 ? q.shape.at(-2)! : 1;
    if (padding.bias) addByDistance(scores, padding.bias, groups, keys);
    const seen = mask ?? (padding.mask && keysSeen(padding.mask));
    const probabilities = this.probabilities(key, { shape, data: scores }, seen, heads).data;
    return this.observe(key, { shape: q.shape, data: attend(probabilities, v.data, sizes) });
  }

  approximate(x: FloatTensor): FloatTensor {
    return x;
  }

  place(x: FloatTensor, start: number): FloatTensor {
    const shape = withAxis(x.shape, 0, start + x.shape[0]);
    const data = new Float64Array(sizeOf(shape));
    data.set(x.data, data.length - x.data.length);
    return { shape, data };
  }

  extend(key: string, earlier: FloatTensor | Constant | undefined, placed: FloatTensor): FloatTensor {
    const data = placed.data.slice();
    if (earlier) data.set(isConstant(earlier) ? earlier.read() : earlier.data);
    return this.observe(key, { shape: placed.shape, data });
  }

  /** Both masks as one. Next time any place may be the only one that is seen, and so a row's largest. */
  private privateMask(key: string, x: FloatTensor, seen: FloatTensor, mask?: Constant): Constant {
    const shape = jointShape(x.shape, seen.shape);
    const own = { shape, data: mapped(spread(shape, seen), Math.round) };
    const whole = mask ? combined(own, 'times', numbersOf(mask)) : own;
    if (this.ranges) {
      if (sumAlong(whole, x.shape.length - 1).data.includes(0)) throw seesNothing(key);
      const scores = intervalOf(x.data.filter((_, i) => whole.data[i]));
      record(this.ranges, scoresKey(key), [scores, scores]);
    }
    return { shape: x.shape, read: () => whole.data };
  }

  private checkSize(key = 'a step', shape: Shape): void {
    if (sizeOf(shape) <= this.maxValues) return;
    const cause = `In ${labelOf(key)} there are ${showShape(shape)} values at once, and the limit is ${this.maxValues}`;
    throw new CiphermaxError('TOO_LARGE', `${cause}. Split the operands into smaller ones.`);
  }

  private probabilities(key: string, x: FloatTensor, mask: Constant | undefined, heads: number): FloatTensor {
    const dim = x.shape.at(-1)!;
    const scores = mask ? combined(x, 'where seen', numbersOf(mask)).data : x.data;
    if (this.ranges) {
      const seen = Array<Interval>(2 * heads).fill([Infinity, -Infinity]);
      for (let row = 0; row * dim < scores.length; row++) {
        const [low, high] = finiteInterval(scores, row * dim, dim);
        if (low > high) continue;
        const at = 2 * (row % heads);
        seen[at] = hull(seen[at], [low, high]);
        seen[at + 1] = hull(seen[at + 1], [high, high]);
      }
      record(this.ranges, scoresKey(key), seen);
    }
    return { shape: x.shape, data: plainSoftmax(scores, dim) };
  }
}
