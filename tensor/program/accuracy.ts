// Predicts a circuit's accuracy from simulated runs, which also shows that it computes what the function does.
import { setImmediate as breathe } from 'node:timers/promises';
import { GUARD_BITS } from '../../he/grid.js';
import { CiphermaxError } from '../../support/errors.js';
import { FloatPrimitives, type FloatTensor } from '../floats.js';
import { intervalOf, type Interval } from '../ranges.js';
import { sizeOf } from '../shape.js';
import { uniformNumbers, type Calibration } from './calibrate.js';
import type { Wired } from './decode.js';
import { finestGrid, simulate, simulatorFor } from './ports.js';
import { replay, type Trace } from './trace.js';

export interface Accuracy {
  readonly bits: number;
  /** What each output is rounded to. */
  readonly grids: readonly number[];
}

/** The prediction is this many times the worst error of the runs: for other inputs, and the long tail of real noise. */
const SAFETY = 4;
/** The worst of few errors can be small by luck, so small outputs get more runs. */
const RUNS = { least: 4, most: 16, values: 1024 };
/** A variation moves a value by this share of its distance from the mean, and by this share of its range. */
const VARIATION = { own: 1 / 4, range: 1 / 64 };

function varied({ shape, data }: FloatTensor, [low, high]: Interval, stream: number): FloatTensor {
  const mean = data.reduce((a, b) => a + b) / data.length;
  const shares = uniformNumbers(data.length, stream);
  const moved = (value: number, i: number): number =>
    value + (2 * shares[i] - 1) * (VARIATION.own * Math.abs(value - mean) + VARIATION.range * (high - low));
  return { shape, data: data.map((value, i) => Math.min(high, Math.max(low, moved(value, i)))) };
}

/** `count` items, evenly spaced, or all of them. */
function someOf<T>(items: readonly T[], count: number): T[] {
  const length = Math.min(count, items.length);
  return Array.from({ length }, (_, i) => items[Math.floor((i * items.length) / length)]);
}

export async function predictAccuracy(
  wired: Wired,
  trace: Trace,
  samples: readonly (readonly FloatTensor[])[],
  { accepted, sizes, drawn }: Calibration,
  signal?: AbortSignal,
): Promise<Accuracy> {
  const fewest = Math.min(...wired.outputs.map(({ layout }) => sizeOf(layout.shape)));
  const runs = Math.max(RUNS.least, Math.min(RUNS.most, Math.ceil(RUNS.values / fewest)));
  const own = someOf(samples, runs / 2);
  const trials = [...own, ...someOf(drawn, runs / 2)];
  while (trials.length < runs) {
    const run = trials.length;
    trials.push(samples[run % samples.length].map((x, i) => varied(x, accepted[i], run * accepted.length + i)));
  }
  const simulator = simulatorFor(wired.params);
  const errors = sizes.map(() => 0);
  for (const [run, inputs] of trials.entries()) {
    await breathe();
    signal?.throwIfAborted();
    try {
      const actual = simulate(wired, inputs, simulator);
      replay<FloatTensor>(trace, new FloatPrimitives(), inputs, new Map()).forEach(({ data }, i) => {
        const size = Math.max(sizes[i], ...intervalOf(data).map(Math.abs));
        // A variation may lie where a function is undefined.
        if (!Number.isFinite(size)) return;
        errors[i] = data.reduce(
          (worst, value, at) => Math.max(worst, Math.abs(actual[i].data[at] - value) / size),
          errors[i],
        );
      });
    } catch (error) {
      // Made-up inputs may leave a range, and would get no result either.
      if (!(error instanceof CiphermaxError) || run < own.length) throw error;
    }
  }
  const grids = errors.map((error, i) => {
    const { scale } = wired.circuit.steps[wired.circuit.outputs[i].step];
    return Math.max(
      finestGrid(wired.params, scale),
      2 ** (Math.floor(Math.log2(SAFETY * error * sizes[i])) - GUARD_BITS),
    );
  });
  const bits = Math.min(...errors.map((error, i) => -Math.log2(SAFETY * error + grids[i] / 2 / sizes[i])));
  return { bits: Math.floor(10 * bits) / 10, grids };
}
