// Predicts a circuit's accuracy from simulated runs, which also shows that it computes what the function does.
import { GUARD_BITS } from '../../he/grid.js';
import { CiphermaxError } from '../../support/errors.js';
import { FloatPrimitives, type FloatTensor } from '../floats.js';
import { intervalOf } from '../ranges.js';
import { sizeOf, toRank } from '../shape.js';
import type { Calibration } from './calibrate.js';
import { uniformNumbers } from './draws.js';
import type { Lowered } from './lower.js';
import { acceptedIntervals, finestGrid } from './ports.js';
import { intoFrame, outOfFrame } from './scaling/frame.js';
import { expanded, highestOver, largestOf, mapped, zip } from './scaling/sizes.js';
import { cornerErrors, hardestFirst } from './screen.js';
import type { Simulations } from './simulations.js';
import type { FloatInputs, Source } from './source.js';
import { replay } from './trace.js';

export interface ProgramAccuracy {
  readonly bits: number;
  /** What each output is rounded to, in its units. */
  readonly grids: readonly number[];
}

interface Trial {
  readonly inputs: FloatInputs;
  readonly kind: 'sample' | 'like' | 'edge';
}

/** The prediction is this many times the worst error of the runs: for other inputs, and the long tail of real noise. */
const SAFETY = 4;
/** Few values of a row are at a corner at once, so that estimate needs less. */
const CORNER_SAFETY = 1.25;
/** The worst of few errors can be small by luck, so small outputs get more runs. */
const RUNS = { least: 4, most: 16, values: 1024 };
/** For the same reason, an error that stands out is drawn again, until so many are near the worst. */
const CROWD = 16;
/** A variation moves a value by these shares of its distance from one like it, and of its range. */
const VARIATION = { own: 1 / 4, range: 1 / 64 };
/** An input at the edge of its range needs no allowance for larger ones, and so its error counts less. */
const EDGE = { stretch: 0.7, weight: 1 / 2 };

/** `count` items, evenly spaced, or all of them. */
function someOf<T>(items: readonly T[], count: number): T[] {
  const length = Math.min(count, items.length);
  return Array.from({ length }, (_, i) => items[Math.floor((i * items.length) / length)]);
}

function trialsOf(lowered: Lowered, { drawn, shuffles }: Calibration, samples: readonly FloatInputs[]): Trial[] {
  /** `away` makes a uniform number the share by which a value leaves one that is like it. */
  const varied = (run: number, away: (uniform: number) => number): FloatInputs =>
    samples[run % samples.length].map(({ shape, data }, i) => {
      if (lowered.inputs[i].flags) return { shape, data };
      const stream = run * shuffles.length + i;
      const like = shuffles[i].draw(stream).data;
      const uniform = uniformNumbers(data.length, ~stream >>> 0);
      const { lows, highs } = acceptedIntervals(lowered.inputs[i], shape);
      const moved = (value: number, at: number): number => {
        const jitter = (2 * uniform[at] - 1) * VARIATION.range * shuffles[i].shares[at] * (highs[at] - lows[at]);
        return Math.min(highs[at], Math.max(lows[at], value + away(uniform[at]) * (value - like[at]) + jitter));
      };
      return { shape, data: data.map(moved) };
    });
  const fewest = Math.min(...lowered.outputs.map(({ layout }) => sizeOf(layout.shape)));
  const runs = Math.max(RUNS.least, Math.min(RUNS.most, Math.ceil(RUNS.values / fewest)));
  const trials: Trial[] = samples.slice(0, runs / 2).map((inputs) => ({ inputs, kind: 'sample' }));
  for (const inputs of someOf(drawn, runs / 2)) trials.push({ inputs, kind: 'like' });
  while (trials.length < runs - 1) {
    trials.push({ inputs: varied(trials.length, (uniform) => (2 * uniform - 1) * VARIATION.own), kind: 'like' });
  }
  return [...trials, { inputs: varied(trials.length, () => EDGE.stretch), kind: 'edge' }];
}

/** For each output, each value's error as a share of its size. That is the calibrated one, or this result's if larger. */
async function errorsOf(
  { trace }: Source,
  lowered: Lowered,
  sizes: readonly FloatTensor[],
  { inputs, kind }: Trial,
  simulate: (inputs: FloatInputs) => Promise<FloatTensor[]>,
): Promise<FloatTensor[] | undefined> {
  const exact = replay<FloatTensor>(trace, new FloatPrimitives(), inputs, new Map());
  // A variation may lie where a function is undefined.
  if (!exact.every(({ data }) => data.every(Number.isFinite))) return undefined;
  const weight = kind === 'edge' ? EDGE.weight : 1;
  try {
    return (await simulate(inputs)).map((actual, i) => {
      const own = toRank(sizes[i].shape, actual.shape.length);
      const largest = highestOver(mapped(exact[i], Math.abs), own.length, (axis) => own[axis] > 1);
      const errors = zip(outOfFrame(lowered.outputs[i].frame, actual), exact[i], (a, b) => weight * Math.abs(a - b));
      return zip(errors, zip(sizes[i], largest, Math.max), (error, size) => error / size);
    });
  } catch (error) {
    // Made-up inputs may leave a range, and would get no result either.
    if (!(error instanceof CiphermaxError) || kind === 'sample') throw error;
    return undefined;
  }
}

export async function predictAccuracy(
  source: Source,
  calibration: Calibration,
  lowered: Lowered,
  simulations: Simulations,
  onFraction: (fraction: number) => void,
): Promise<ProgramAccuracy> {
  const { params, circuit, outputs } = lowered;
  const { sizes } = calibration;
  const samples = await hardestFirst(source, lowered, sizes, simulations.signal);
  const simulate = await simulations.open(lowered);
  const runs: { trial: Trial; errors: FloatTensor[]; worst: number }[] = [];
  const run = async (trial: Trial): Promise<void> => {
    const errors = await errorsOf(source, lowered, sizes, trial, simulate);
    simulations.signal?.throwIfAborted();
    if (errors) runs.push({ trial, errors, worst: Math.max(...errors.map(largestOf)) });
  };
  const trials = trialsOf(lowered, calibration, samples);
  for (const [done, trial] of trials.entries()) {
    onFraction((done + 1) / (trials.length + 1));
    await run(trial);
  }
  for (let again = 0; again < CROWD; again++) {
    const { trial, worst } = runs.reduce((a, b) => (b.worst > a.worst ? b : a));
    const near = runs.flatMap(({ errors }) => errors.map(({ data }) => data.filter((e) => SAFETY * e >= worst).length));
    if (near.reduce((a, b) => a + b) >= CROWD) break;
    await run(trial);
  }

  const corners = await cornerErrors(source, lowered, sizes, simulations.signal);
  const results = outputs.map(({ frame, layout }, i) => {
    const error = SAFETY * Math.max(...runs.map(({ errors }) => largestOf(errors[i]))) + CORNER_SAFETY * corners[i];
    const [smallest] = intervalOf(intoFrame(frame, expanded(sizes[i], layout.shape)).data);
    const finest = finestGrid(params, circuit.steps[circuit.outputs[i].step].scale);
    const grid = Math.max(finest, 2 ** (Math.floor(Math.log2(error * smallest)) - GUARD_BITS));
    return { grid, bits: -Math.log2(error + grid / 2 / smallest) };
  });
  const bits = Math.min(...results.map((result) => result.bits));
  return { bits: Math.floor(10 * bits) / 10, grids: results.map(({ grid }) => grid) };
}
