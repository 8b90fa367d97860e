// The operations that a program is written with. They check shapes, and come down to primitives.
import {
  biasAfterOffset,
  broadcastConstant,
  isConstant,
  joinedConstant,
  mapConstant,
  scalarOf,
  derivedConstant,
  stridedConstant,
  tabulate,
  timesGain,
  viewConstant,
  type Constant,
} from './constant.js';
import type { Padding, Primitives, Shaped, SmoothFunction } from './primitives.js';
import { ROUGH_MARGIN, type Interval } from './ranges.js';
import { broadcastShape, sameShape, shapeMismatch, showShape, withAxis, type Shape } from './shape.js';

/**
 * base · gain · factor + offset. A norm leaves its gain and offset, which lie along the last axis, and its factor, one for
 * each row, unapplied. A matrix product then takes the first two into its weights, and runs beside the factor's root.
 */
export class Factored<V extends Shaped> {
  /** The product, once it has been needed. */
  whole?: V;
  /** Of the block that made it: see `Operations.at`. */
  path?: string;

  constructor(
    readonly base: V,
    readonly factor?: V,
    readonly gain?: Constant,
    readonly offset?: Constant,
  ) {}

  get shape(): Shape {
    return this.base.shape;
  }
}

export type Argument<V extends Shaped> = Factored<V> | Constant;

const axesOf = ({ shape }: Shaped): number[] => [...shape.keys()];

export class Operations<V extends Shaped> {
  private readonly counts = new Map<string, number>();
  private readonly named = new Set<string>();
  private operation?: string;
  private path?: string;

  constructor(private readonly primitives: Primitives<V>) {}

  /** Gives all the steps that `body` takes the name of one operation. */
  within<T>(operation: string, body: () => T): T {
    this.operation = operation;
    const result = body();
    this.operation = undefined;
    return result;
  }

  /** Names the steps that `body` takes by a path and their kind, which no other step of the model can change. */
  at(path: string, body: () => Factored<V>): Factored<V> {
    this.path = path;
    const result = body();
    this.path = undefined;
    result.path = path;
    return result;
  }

  valueOf(x: Factored<V>): V {
    if (x.whole) return x.whole;
    const { primitives } = this;
    const { factor, gain, offset, path } = x;
    let value = x.base;
    if (gain) value = primitives.move(this.key('gain', path), value, value.shape, [{ weight: gain }]);
    if (factor) value = primitives.multiply(this.key('norm', path), value, factor);
    if (offset) value = primitives.addConstant(this.key('offset', path), value, offset);
    x.whole = value;
    return value;
  }

  /** A norm's result plus a vector along its last axis. It costs nothing before a matrix product. */
  offset({ base, factor, gain }: Factored<V>, offset: Constant): Factored<V> {
    return new Factored(base, factor, gain, offset);
  }

  add(a: Factored<V>, b: Argument<V>, sign: 1 | -1 = 1, name = sign > 0 ? 'add' : 'subtract'): Factored<V> {
    const { length } = broadcastShape(name, a.shape, b.shape);
    const x = this.atRank(a, length);
    if (!isConstant(b)) return new Factored(this.primitives.add(this.key(name), x, this.atRank(b, length), sign));
    const constant = sign > 0 ? b : mapConstant(b, 'negated', (value) => -value);
    return new Factored(this.primitives.addConstant(this.key(name), x, constant));
  }

  multiply(a: Factored<V>, b: Argument<V>, name = 'multiply'): Factored<V> {
    const shape = broadcastShape(name, a.shape, b.shape);
    const x = this.atRank(a, shape.length);
    if (isConstant(b)) return new Factored(this.primitives.move(this.key(name), x, shape, [{ weight: b }]));
    return new Factored(this.primitives.multiply(this.key(name), x, this.atRank(b, shape.length)));
  }

  /** The weights have the new axes first, and then the last `contracted` axes of x, as PyTorch stores them. */
  linear(x: Factored<V>, weights: Constant, bias?: Constant, contracted = 1): Factored<V> {
    if (!sameShape(x.shape.slice(-contracted), weights.shape.slice(-contracted))) {
      throw shapeMismatch('a linear map', `${showShape(x.shape)} does not end as ${showShape(weights.shape)} does`);
    }
    const { base, factor, gain, offset } = contracted === 1 && !x.whole ? x : new Factored(this.valueOf(x));
    const product = this.primitives.matmul(
      this.key('matmul'),
      base,
      gain ? timesGain(weights, gain) : weights,
      contracted,
    );
    const rows = axesOf(product).map((axis) => (axis < x.shape.length - 1 ? axis : undefined));
    const result = new Factored(product, factor && this.primitives.view(factor, rows));
    const added = offset ? biasAfterOffset(weights, offset, bias) : bias;
    return added ? this.add(result, added) : result;
  }

  /** [..., m, k] times [..., k, n]. A constant is one matrix. */
  matmul(a: Factored<V>, b: Argument<V>): Factored<V> {
    if (a.shape.length < 1 || b.shape.length < 2 || a.shape.at(-1) !== b.shape.at(-2)) {
      const sizes = `${showShape(a.shape)} times ${showShape(b.shape)}`;
      throw shapeMismatch('matmul', `in ${sizes}, the left's columns must be as many as the right's rows`);
    }
    if (isConstant(b)) return this.linear(a, viewConstant(b, [1, 0]));
    const rank = 2 + broadcastShape('matmul', a.shape.slice(0, -2), b.shape.slice(0, -2)).length;
    const batch = [...Array(rank - 2).keys()];
    const left = this.primitives.view(this.atRank(a, rank), [...batch, rank - 2, undefined, rank - 1]);
    const right = this.primitives.view(this.atRank(b, rank), [...batch, undefined, rank - 1, rank - 2]);
    const product = this.primitives.multiply(this.key('matmul'), left, right, rank);
    const rows = a.shape.length > 1 ? [rank - 2] : [];
    return new Factored(this.primitives.view(product, [...batch, ...rows, rank - 1]));
  }

  /** See `Axes`. It costs nothing. */
  view(x: Factored<V>, axes: readonly (number | undefined)[]): Factored<V> {
    return new Factored(this.primitives.view(this.valueOf(x), axes));
  }

  /** See `Primitives.regroup`. */
  regroup(x: Factored<V>, shape: Shape): Factored<V> {
    return new Factored(this.primitives.regroup(this.valueOf(x), shape));
  }

  /** `count` places of an axis, from `start` on. */
  slice(x: Factored<V>, axis: number, start: number, count: number): Factored<V> {
    const terms = [{ shift: { axis, by: start } }];
    return new Factored(this.primitives.move(undefined, this.valueOf(x), withAxis(x.shape, axis, count), terms));
  }

  /** `slice` as a step with a range of its own. */
  cut(x: Factored<V>, axis: number, start: number, count: number): Factored<V> {
    const terms = [{ shift: { axis, by: start } }];
    return new Factored(this.primitives.move(this.key('cut'), this.valueOf(x), withAxis(x.shape, axis, count), terms));
  }

  /** One after another along an axis. There are at least two parts, and one is a tensor. */
  concat(parts: readonly Argument<V>[], axis: number): Factored<V> {
    const { primitives } = this;
    const startOf = (part: number): number => parts.slice(0, part).reduce((sum, { shape }) => sum + shape[axis], 0);
    const shape = withAxis(parts[0].shape, axis, startOf(parts.length));
    // Under one key, each piece gets the scale and the units of the whole.
    const pieceKey = this.key('piece');
    const pieces = parts.flatMap((part, i) => {
      const terms = [{ shift: { axis, by: -startOf(i) } }];
      return isConstant(part) ? [] : [primitives.move(pieceKey, this.valueOf(part), shape, terms)];
    });
    const key = this.key('concat');
    const hasConstants = pieces.length < parts.length;
    const isLast = (i: number): boolean => !hasConstants && i === pieces.length - 1;
    const sum = pieces.reduce((held, piece, i) => primitives.add(isLast(i) ? key : pieceKey, held, piece, 1));
    if (!hasConstants) return new Factored(sum);
    const constants = parts.map((part) => (isConstant(part) ? part : broadcastConstant(scalarOf(0), part.shape)));
    return new Factored(primitives.addConstant(key, sum, joinedConstant(constants, axis)));
  }

  relu(x: Factored<V>): Factored<V> {
    return new Factored(this.primitives.relu(this.key('relu'), this.valueOf(x)));
  }

  /** The axis stays, with size 1. */
  sum(x: Factored<V>, axis: number): Factored<V> {
    return new Factored(this.primitives.sum(this.key('sum'), this.valueOf(x), axis));
  }

  mean(x: Factored<V>, axis: number): Factored<V> {
    return new Factored(this.primitives.sum(this.key('mean'), this.valueOf(x), axis, 1 / x.shape[axis]));
  }

  apply(x: Factored<V>, fn: SmoothFunction, name = 'apply'): Factored<V> {
    return new Factored(this.primitives.apply(this.key(name), this.valueOf(x), fn));
  }

  softmax(x: Factored<V>, mask?: Constant, domain?: Interval, seen?: Factored<V>): Factored<V> {
    if (mask) checkBroadcastsTo('softmax', 'the mask', mask.shape, x.shape);
    const flags = seen && this.atRank(seen, x.shape.length);
    return new Factored(this.primitives.softmax(this.key('softmax'), this.valueOf(x), mask, domain, flags));
  }

  /** `margin` is that of the mean square: see `SmoothFunction`. */
  rmsNorm(x: Factored<V>, gain: Constant | undefined, epsilon: number, margin?: number): Factored<V> {
    const value = this.valueOf(x);
    const width = x.shape.at(-1)!;
    if (gain && !sameShape(gain.shape, [width])) {
      throw shapeMismatch('rmsNorm', `the gain is ${showShape(gain.shape)}, and the rows have ${width} values`);
    }
    const squares = this.primitives.multiply(this.key('squares'), value, value, x.shape.length - 1);
    const shifted = this.primitives.addConstant(this.key('sum'), squares, scalarOf(epsilon * width));
    const f = (sum: number): number => Math.sqrt(width / sum);
    const factor = this.primitives.apply(this.key('root'), shifted, {
      f,
      name: `root ${width}`,
      relative: true,
      margin,
    });
    return new Factored(value, factor, gain);
  }

  /**
   * For each row, a factor that brings its root mean square within `error` of 1. A norm of that product is the norm of x,
   * but for its epsilon, and needs no root over a wide range. No error of the factor matters, and x is never bootstrapped.
   */
  roughFactor(x: Factored<V>, error: number): Factored<V> {
    const { primitives } = this;
    const value = this.valueOf(x);
    const width = x.shape.at(-1)!;
    const rough = primitives.approximate(value);
    const squares = primitives.multiply(this.key('rough squares'), rough, rough, x.shape.length - 1);
    const root = {
      f: (sum: number) => Math.sqrt(width / sum),
      name: `root ${width}`,
      relative: true,
      tolerance: error,
      margin: ROUGH_MARGIN,
    };
    return new Factored(primitives.apply(this.key('rough root'), squares, root));
  }

  /** Turns channels i and i + width / 2 of the last axis by an angle, which broadcasts to [..., width / 2]. */
  rope(x: Factored<V>, angles: Constant): Factored<V> {
    const { base, factor, gain } = x.offset || x.whole ? new Factored(this.valueOf(x)) : x;
    const axis = x.shape.length - 1;
    const half = x.shape.at(-1)! / 2;
    checkBroadcastsTo('rope', 'the angles', angles.shape, withAxis(x.shape, axis, half));
    const table = (entry: (angle: number, upper: boolean) => number, gains?: Constant): Constant => {
      const whole = derivedConstant(angles, [...angles.shape.slice(0, -1), 2 * half], () => {
        const values = angles.read();
        return tabulate([values.length / half, 2, half], (row, upper, i) => entry(values[row * half + i], upper > 0));
      });
      return gains ? timesGain(whole, gains) : whole;
    };
    const partnerGain =
      gain && stridedConstant(gain, gain.shape, { start: half, sizes: [2, half], strides: [-half, 1] });
    const sines = table((angle, upper) => (upper ? 1 : -1) * Math.sin(angle), partnerGain);
    const terms = [{ weight: table(Math.cos, gain) }, { shift: { axis, by: half, wrap: true }, weight: sines }];
    return new Factored(this.primitives.move(this.key('rope'), base, x.shape, terms), factor);
  }

  /** A cache with the rows of x after its own. It may start with public rows. */
  append(cache: Argument<V> | undefined, x: Factored<V>): Factored<V> {
    const { primitives } = this;
    const start = cache?.shape[0] ?? 0;
    // One row's factor is the same in every row of the cache, so the row can move while its root is being taken.
    const early = x.factor && !x.gain && !x.offset && !x.whole && x.shape[0] === 1;
    const moved = primitives.place(early ? x.base : this.valueOf(x), start);
    const placed = early ? primitives.multiply(this.key('norm', x.path), moved, x.factor) : moved;
    const earlier = cache && (isConstant(cache) ? cache : this.valueOf(cache));
    return new Factored(primitives.extend(this.key('cache'), earlier, placed));
  }

  /** softmax(q · k / √width) · v, for q of [queries, ..., width], and k and v of [keys, ..., width]. */
  attention(q: Factored<V>, k: Factored<V>, v: Factored<V>, mask?: Constant): Factored<V> {
    if (q.shape.length < 2 || !sameShape(q.shape.slice(1), k.shape.slice(1)) || !sameShape(k.shape, v.shape)) {
      const shapes = [q, k, v].map(({ shape }) => showShape(shape)).join(', ');
      throw shapeMismatch('attention', `of ${shapes}, the keys and values must be alike, and as wide as the queries`);
    }
    if (mask) checkBroadcastsTo('attention', 'the mask', mask.shape, [...q.shape.slice(0, -1), k.shape[0]]);
    // The softmax of one score is 1.
    if (q.shape[0] === 1 && k.shape[0] === 1) return this.slice(v, 0, 0, 1);
    const [queries, keys, values] = [q, k, v].map((x) => this.valueOf(x));
    const scale = 1 / Math.sqrt(q.shape.at(-1)!);
    return new Factored(this.primitives.attention(this.key('attention'), queries, keys, values, scale, mask));
  }

  /** Attention of every token to every other: see `Padding`. */
  selfAttention(q: Factored<V>, k: Factored<V>, v: Factored<V>, { mask, bias }: Padding<Factored<V>>): Factored<V> {
    const [queries, keys, values] = [q, k, v].map((x) => this.valueOf(x));
    const scale = 1 / Math.sqrt(q.shape.at(-1)!);
    const padding = { mask: mask && this.valueOf(mask), bias };
    const key = this.key('attention');
    return new Factored(this.primitives.attention(key, queries, keys, values, scale, undefined, padding));
  }

  /** Names a step for its range and for errors: "mlp.up_proj#matmul" in a model, and "layerNorm 1#3" in a program. */
  private key(kind: string, path = this.path): string {
    if (path === undefined) {
      const operation = this.operation ?? kind;
      const count = (this.counts.get(operation) ?? 0) + 1;
      this.counts.set(operation, count);
      return `${operation}#${count}`;
    }
    const key = `${path}#${kind}`;
    if (this.named.has(key)) throw new RangeError(`Two steps are named ${key}, and would share a range.`);
    this.named.add(key);
    return key;
  }

  private atRank(x: Factored<V>, rank: number): V {
    const added = Array<undefined>(rank - x.shape.length).fill(undefined);
    return added.length > 0 ? this.primitives.view(this.valueOf(x), [...added, ...axesOf(x)]) : this.valueOf(x);
  }
}

export function checkBroadcastsTo(operation: string, name: string, shape: Shape, wanted: Shape): void {
  if (sameShape(broadcastShape(operation, shape, wanted), wanted)) return;
  throw shapeMismatch(operation, `${name} is ${showShape(shape)}, which is larger than ${showShape(wanted)}`);
}
