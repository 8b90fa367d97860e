// Runs a trace on floats, to learn the range of every value and the sizes of its columns.
import { setImmediate as breathe } from 'node:timers/promises';
import { CiphermaxError } from '../../support/errors.js';
import type { Listeners } from '../../support/progress.js';
import { FloatPrimitives, type FloatTensor } from '../floats.js';
import { labelOf } from '../primitives.js';
import { intervalOf, record, roundOutward, roundRanges, showInterval } from '../ranges.js';
import type { Interval, Ranges } from '../ranges.js';
import { uniformNumbers } from './draws.js';
import { scalingsOf, UNSCALED, type Scaling } from './scaling/scaling.js';
import { Shuffle } from './scaling/shuffle.js';
import { sizesOf, usualGap } from './scaling/sizes.js';
import { MadeUpRun, Survey } from './scaling/survey.js';
import { inputKey, outputKey, replayFloats, type FloatInputs, type Source } from './source.js';

export interface Calibration {
  /** Of the unscaled program. They are rounded outward, since a worker sees what follows from them. */
  readonly ranges: Ranges;
  /** What each output's error counts against: its largest magnitude, or that of a column which is much smaller. */
  readonly sizes: readonly FloatTensor[];
  /** The names with a declared range whose columns are far apart in the samples. */
  readonly tables: readonly string[];
  /** Inputs drawn from their declared ranges. */
  readonly drawn: readonly FloatInputs[];
  /** For each input. */
  readonly shuffles: readonly Shuffle[];
  /** To try if the unscaled program is not accurate enough. */
  readonly scalings: readonly Scaling[];
}

interface Recorded {
  readonly drawn: readonly FloatInputs[];
  /** By name, the key of each value with a declared range. */
  readonly keys: ReadonlyMap<string, string>;
}

/** Less than this lies between the pixels of an image, whose range is rightly declared for all alike. */
const TABLE_GAP = 2 ** 10;
/** A draw is a uniform number to one of these powers, so that sums reach far toward both ends of their range. */
const SKEWS = [1, 1, 1, 1, 1 / 2, 2, 1 / 2, 2, 1 / 4, 4, 1 / 4, 4];
const MADE_UP_RUNS = 16;
/** A value's scale is 2^40 over its bound, and a stored ciphertext's scale is at least 1. */
const MAX_MAGNITUDE = 2 ** 36;

function draw(
  { shape, data: { length } }: FloatTensor,
  [low, high]: Interval,
  run: number,
  stream: number,
): FloatTensor {
  const data = uniformNumbers(length, stream).map((u) => low + (high - low) * u ** SKEWS[run]);
  if (run < 2) data[0] = run === 0 ? low : high;
  return { shape, data };
}

function checkDeclared(name: string, range: Interval, x: FloatTensor, sample: number): void {
  const seen = intervalOf(x.data);
  if (seen[0] >= range[0] && seen[1] <= range[1]) return;
  const cause = `In sample ${sample + 1}, ${name} lies in ${showInterval(roundOutward(seen))}`;
  throw new CiphermaxError('OUT_OF_RANGE', `${cause}, outside its declared ${showInterval(range)}. Widen that range.`);
}

function checkMagnitudes(ranges: Ranges): void {
  for (const [key, [range]] of Object.entries(ranges)) {
    if (range.every((end) => Math.abs(end) <= MAX_MAGNITUDE)) continue;
    throw new CiphermaxError('CANNOT_PLAN', `The values of ${labelOf(key)} pass 2^36 in size. Scale them down.`);
  }
}

/**
 * Fills the `ranges` that `floats` records in. After the samples come runs in which each
 * value with a declared range is drawn from it, for the sake of what follows.
 */
async function recordRanges(
  source: Source,
  scaling: Scaling,
  floats: FloatPrimitives,
  ranges: Ranges,
  { onProgress, signal }: Listeners,
): Promise<Recorded> {
  const { trace, samples, declared } = source;
  const drawn: FloatInputs[] = [];
  const keys = new Map<string, string>();
  const runs = samples.length + (declared.size > 0 ? SKEWS.length : 0);
  const include = (key: string, range: Interval): void => record(ranges, key, ranges[key].with(0, range));
  let streams = 0;
  for (let index = 0; index < runs; index++) {
    onProgress?.({ status: 'calibrating', fraction: index / runs });
    await breathe();
    signal?.throwIfAborted();
    const sample = samples[index % samples.length];
    const used = [...sample];
    replayFloats(source, scaling, floats, sample, (name, x) => {
      const range = declared.get(name)!;
      keys.set(name, x.key!);
      include(x.key!, range);
      if (index < samples.length) {
        checkDeclared(name, range, x, index);
        return x;
      }
      const value = floats.observe(x.key, draw(x, range, index - samples.length, streams++));
      const input = trace.inputs.findIndex((candidate) => candidate.name === name);
      if (input >= 0) used[input] = value;
      return value;
    });
    if (used.some((x, i) => x !== sample[i])) drawn.push(used);
  }
  // An input that nothing reads is still encrypted, at a scale that must suit its range.
  for (const { name } of trace.inputs) if (declared.has(name)) include(inputKey(name), declared.get(name)!);
  checkMagnitudes(ranges);
  return { drawn, keys };
}

async function surveyOf(
  source: Source,
  shuffles: readonly Shuffle[],
  listeners: Listeners,
): Promise<Recorded & { survey: Survey }> {
  const survey = new Survey({});
  const recorded = await recordRanges(source, UNSCALED, survey, survey.seen, listeners);
  const madeUp = new MadeUpRun(survey);
  for (let run = 0; run < MADE_UP_RUNS; run++) {
    await breathe();
    listeners.signal?.throwIfAborted();
    const inputs = shuffles.map((shuffle, i) => shuffle.draw(run * shuffles.length + i));
    replayFloats(source, UNSCALED, madeUp, inputs);
  }
  return { ...recorded, survey };
}

function isTable(peaks: FloatTensor | undefined): boolean {
  const [smallest, largest] = intervalOf(peaks ? sizesOf(peaks, usualGap).data : [1]);
  return largest > TABLE_GAP * smallest;
}

export async function calibrate(source: Source, listeners: Listeners): Promise<Calibration> {
  const { trace, samples, declared } = source;
  const shuffles = trace.inputs.map((_, i) => new Shuffle(samples.map((sample) => sample[i])));
  const { survey, drawn, keys } = await surveyOf(source, shuffles, listeners);
  // Draws fill every column alike, so beside them a table's small columns would count for nothing.
  const undeclared = { ...source, declared: new Map() };
  const sampled =
    declared.size > 0 ? (await surveyOf(undeclared, shuffles, { signal: listeners.signal })).survey : survey;
  const tables = [...keys].filter(([, key]) => isTable(sampled.peaks.get(key))).map(([name]) => name);
  const { peaks } = tables.length > 0 ? sampled : survey;
  const sizes = trace.outputs.map((_, i) => sizesOf(peaks.get(outputKey(i))!, usualGap));
  listeners.onProgress?.({ status: 'calibrating', fraction: 1 });

  const fixed = trace.inputs.filter(({ name }) => declared.has(name)).map(({ name }) => inputKey(name));
  const free = trace.inputs.map(({ name }) => inputKey(name)).filter((key) => !fixed.includes(key));
  for (const key of fixed) survey.peaks.delete(key);
  return { ranges: roundRanges(survey.seen), sizes, tables, drawn, shuffles, scalings: scalingsOf(survey, free) };
}

/** Of the values in their units, and rounded outward. */
export async function scaledRanges(source: Source, scaling: Scaling, signal?: AbortSignal): Promise<Ranges> {
  const ranges: Ranges = {};
  await recordRanges(source, scaling, new FloatPrimitives(ranges), ranges, { signal });
  return roundRanges(ranges);
}
