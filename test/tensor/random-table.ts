// Seeded random programs on tables whose columns differ in size by up to 10^7, some of them far from zero.
import { build, flat, plain, shapeOf } from './plain.js';
import { randomOf } from './random-program.js';

const ROWS = 12;

export function randomTableProgram(seed: number, steps = 3) {
  const { next, pick } = randomOf(seed);
  const unlike = (count: number) => build([count], () => pick([1, 1, -1]) * 10 ** (7 * next() - 3.5));
  const width = pick([2, 3, 5]);
  const tableMaker = () => {
    const columns = unlike(width).map((size) => ({ size, offset: pick([0, 0, 2, 30]) }));
    return () => build([ROWS, width], ([, j]) => columns[j].size * (columns[j].offset + 2 * next() - 1));
  };
  const [x, y] = [tableMaker(), tableMaker()];
  const samples = Array.from({ length: 4 }, () => ({ x: x(), y: y() }));

  const program: { name: string; run: (t, last, inputs) => unknown }[] = [];
  let values = samples.map((sample) => sample.x);
  while (program.length < steps) {
    const [rows, columns] = shapeOf(values[0]);
    const all = values.flat();
    const means = plain.mean(all, 0);
    const rootMeanSquares = (table) => plain.apply(plain.mean(plain.multiply(table, table), 0), Math.sqrt);
    const [sizes, deviations] = [rootMeanSquares(all), rootMeanSquares(plain.subtract(all, means))];
    const constant = unlike(columns);
    const weights = build([columns, width], ([i, j]) => (next() < 0.5 || i === j % columns ? next() / sizes[i] : 0));
    const scaled = plain.multiply(weights, unlike(width));
    const [op, name] = [pick(['add', 'subtract', 'multiply']), pick(['x', 'y'])];
    const standardized = (t, v) => t.divide(t.subtract(v, means), deviations);
    const positive = (t, v) => t.add(t.multiply(v, v), plain.multiply(sizes, sizes));
    const makers = {
      [`${op} constant`]: (t, v) => t[op](v, constant),
      [`${op} ${name}`]: columns === width && rows === ROWS && ((t, v, inputs) => t[op](v, inputs[name])),
      standardize: standardized,
      tanh: (t, v) => t.apply(standardized(t, v), Math.tanh),
      square: (t, v) => t.multiply(v, v),
      root: (t, v) => t.apply(positive(t, v), Math.sqrt),
      divide: (t, v) => t.divide(v, positive(t, v)),
      weights: (t, v) => t.matmul(v, scaled),
      center: (t, v) => t.subtract(v, t.mean(v, 0)),
      gram: rows === ROWS && program.length === steps - 1 && ((t, v) => t.matmul(t.transpose(v), v)),
    };
    const chosen = pick(Object.keys(makers));
    const run = makers[chosen];
    if (!run) continue;
    const results = values.map((value, i) => run(plain, value, samples[i]));
    // Beyond these, values are too large for a program, or a difference has lost more bits than floats on a table keep.
    const magnitudes = flat(results).map(Math.abs);
    const cancels = ['standardize', 'tanh', 'center'].includes(chosen) && sizes.some((s, j) => s > 100 * deviations[j]);
    const large = ['root', 'divide'].includes(chosen) && Math.max(...sizes) > 3e4;
    if (cancels || large || magnitudes.includes(0) || Math.max(...magnitudes) > 1e10) continue;
    values = results;
    program.push({ name: chosen, run });
  }
  const fn = (t, inputs) => program.reduce((held, { run }) => run(t, held, inputs), inputs.x);
  return { name: `seed ${seed}: ${program.map((step) => step.name).join(', ')}`, fn, samples };
}
