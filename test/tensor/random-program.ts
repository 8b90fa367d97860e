// Seeded random programs, which run on `t` and on the plain operations alike.
import { uniform } from '../he/kit.js';
import { build, flat, plain, shapeOf } from './plain.js';

const FUNCTIONS = {
  tanh: Math.tanh,
  sin: Math.sin,
  bell: (x) => Math.exp(-x * x),
  softplus: (x) => Math.log(1 + Math.exp(x)),
};

export function randomOf(seed: number) {
  let [pool, stream] = [[] as number[], 0];
  const next = () => (pool = pool.length > 0 ? pool : [...uniform(4096, seed * 1000 + stream++, 0, 1)]).pop()!;
  const pick = <T>(items: readonly T[]) => items[Math.floor(next() * items.length)];
  const array = (shape: number[], size = 1, middle = 0) => build(shape, () => middle + size * (2 * next() - 1));
  return { next, pick, array };
}

/** `sizes` are those that an axis may have, and `limit` bounds a tensor's values. */
export function randomProgram(
  seed: number,
  { steps = 4, sizes = [1, 2, 3, 4, 5, 7, 8, 12], limit = 600, ranks = [1, 2, 2, 2, 3] } = {},
) {
  const { next, pick, array } = randomOf(seed);
  const count = (shape) => shape.reduce((a, b) => a * b, 1);
  let shape: number[];
  do shape = Array.from({ length: pick(ranks) }, () => pick(sizes));
  while (count(shape) > limit);
  const lessOf = (whole) => whole.slice(pick([0, 0, 1])).map((size) => (next() < 0.3 ? 1 : size));
  const shapes = { x: shape, y: lessOf(shape) };
  const sample = () => ({ x: array(shapes.x), y: array(shapes.y) });
  const samples = Array.from({ length: 8 }, sample);

  /** Each step reads the last value, and maybe an earlier one. */
  const program: { name: string; run: (t, last, all) => unknown }[] = [];
  const values = samples.map(({ x, y }) => [y, x]);
  const candidate = (): (typeof program)[number] => {
    const own = shapeOf(values[0].at(-1));
    const [rank, width, other] = [own.length, own.at(-1)!, Math.floor(next() * values[0].length)];
    const [axis, keepDims] = [Math.floor(next() * rank) - pick([0, rank]), next() < 0.5];
    const [op, reduce, f] = [
      pick(['add', 'subtract', 'multiply']),
      pick(['sum', 'mean']),
      pick(Object.keys(FUNCTIONS)),
    ];
    const constant = array(
      next() < 0.3 ? [...own.map((size) => (size === 1 ? pick(sizes) : size))] : lessOf(own),
      0.5,
      1,
    );
    const weights = (size: number[], inner: number) => array(size, 1.5 / Math.sqrt(inner));
    const mask = pick([undefined, (row, place) => place <= row, (row, place) => (row + place) % 3 !== 1]);
    const makers = {
      [`${op} constant`]: () => (keepDims ? (t, v) => t[op](v, constant) : (t, v) => t[op](constant, v)),
      [`${op} earlier`]: () => (t, v, all) => t[op](all[other], v),
      [`${op} transposed`]: () =>
        rank > 1 && ((t, v) => t[op](t.transpose(t.mean(v, -1, { keepDims: true })), t.sum(v, -1, { keepDims: true }))),
      divide: () => (t, v, all) => t.divide(keepDims ? constant : all[other], t.subtract(-0.5, t.multiply(v, v))),
      'divide by constant': () => (t, v) => t.divide(v, constant),
      weights() {
        const w =
          rank > 0 && weights(pick([[width, pick(sizes)], [width, pick(sizes)], [width], [2, width, 3]]), width);
        return w && ((t, v) => t.matmul(v, w));
      },
      'weights on the left'() {
        const w = rank > 0 && weights([pick(sizes), own.at(-2) ?? width], own.at(-2) ?? width);
        return w && ((t, v) => t.matmul(w, v));
      },
      'matmul earlier': () => rank > 0 && ((t, v, all) => t.matmul(v, keepDims ? all[other] : t.transpose(all[other]))),
      transpose() {
        const axes = own
          .map((_, i) => [next(), i])
          .sort()
          .map(([, i]) => i);
        return rank > 1 && ((t, v) => t.transpose(v, axes));
      },
      [`${reduce} ${axis}`]: () => rank > 0 && ((t, v) => t[reduce](v, axis, { keepDims })),
      [f]: () => (t, v) => t.apply(v, FUNCTIONS[f]),
      relu: () => (t, v) => t.relu(v),
      [`max ${axis}`]: () => rank > 0 && ((t, v) => t.max(v, axis, { keepDims })),
      reshape() {
        const first = pick(sizes.filter((size) => count(own) % size === 0));
        const shape = pick([[-1], [first, -1], [-1, first], [first, 1, -1], own.toReversed()]);
        return (t, v) => t.reshape(v, shape);
      },
      [`slice ${axis}`]() {
        const start = Math.floor(next() * own.at(axis)!);
        const end = start + Math.ceil(next() * (own.at(axis)! - start));
        return rank > 0 && ((t, v) => t.slice(v, axis, start, end));
      },
      [`concat ${axis}`]() {
        const part = rank > 0 && array(own.with(axis, pick([1, 2, 3])));
        return part && ((t, v) => t.concat(keepDims ? [v, t.multiply(v, v)] : [v, part, v], axis));
      },
      softmax: () => rank > 0 && ((t, v) => t.softmax(v, { mask })),
      norm() {
        const options = width > 2 && { gain: array([width], 0.5, 1), epsilon: 0.05 };
        return (
          options && ((t, v) => (keepDims ? t.rmsNorm(v, options) : t.layerNorm(v, { ...options, bias: options.gain })))
        );
      },
      attention() {
        const [heads, w] =
          rank >= 2 ? [pick([1, 2, 3, 4].filter((n) => width % n === 0)), weights([width, width], width)] : [];
        return w && ((t, v, all) => t.attention(keepDims ? v : all[other], t.matmul(v, w), v, { heads, mask }));
      },
    };
    const name = pick(Object.keys(makers));
    return { name, run: makers[name]() };
  };
  while (program.length < steps) {
    const step = candidate();
    if (!step.run || !fits(step, values[0], limit)) continue;
    const results = values.map((all) => step.run(plain, all.at(-1), all));
    // A result that is large, or that has lost its size or its dependence on the inputs, says little.
    const size = flat(results).reduce((most, value) => Math.max(most, Math.abs(value)), 0);
    if (!(size > 0.1 && size < 12) || Math.abs(flat(results[0])[0] - flat(results[1])[0]) < 1e-4) continue;
    results.forEach((result, i) => values[i].push(result));
    program.push(step);
  }
  const fn = (t, { x, y }) => program.reduce((all, { run }) => [...all, run(t, all.at(-1), all)], [y, x]).at(-1);
  const name = `seed ${seed}: ${JSON.stringify(shapes)} ${program.map((step) => step.name).join(', ')}`;
  return { name, fn, samples, sample };
}

/** The plain operations take any shapes, so this holds a step to the rules, and to the limit. */
function fits(step, all, limit: number) {
  const aligned = (a: number[], b: number[]) =>
    a.every((size, i) => [size, 1, undefined].includes(b.at(i - a.length)) || size === 1);
  const elementwise = (a, b) => aligned(a, b);
  const rules = {
    ...{ add: elementwise, subtract: elementwise, multiply: elementwise, divide: elementwise },
    matmul: (a, b) => b.length > 0 && a.at(-1) === (b.at(-2) ?? b[0]) && aligned(a.slice(0, -2), b.slice(0, -2)),
    transpose: (a) => a.length > 1,
    attention: (q, k) => q.length === k.length && String(q.toSpliced(-2, 1)) === String(k.toSpliced(-2, 1)),
  };
  const checked = Object.entries(plain).map(([name, f]: [string, any]) => [
    name,
    (...args) => {
      if (rules[name]?.(...args.slice(0, 2).map(shapeOf)) === false) throw new RangeError();
      return f(...args);
    },
  ]);
  try {
    const result = step.run(Object.fromEntries(checked), all.at(-1), all);
    return flat(result).length <= limit && shapeOf(result).length <= 3;
  } catch (error) {
    if (error instanceof RangeError) return false;
    throw error;
  }
}
