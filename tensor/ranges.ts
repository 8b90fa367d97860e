// What calibration saw, and the margins that make intervals of it. Outside them the circuit's alarm rings.
import { z } from 'zod';

export type Interval = readonly [low: number, high: number];

/**
 * By the key of a step: the interval of its values, and that of its rows' root mean squares. The scores of a softmax have
 * two intervals for each head: that of them all, and that of each row's largest.
 */
export const rangesSchema = z.record(z.string(), z.array(z.tuple([z.number(), z.number()]).readonly()).min(1));
export type Ranges = z.infer<typeof rangesSchema>;

export const scoresKey = (key: string): string => `${key} scores`;

export const showInterval = (interval: Interval): string =>
  `[${interval.map((end) => Number(end.toPrecision(4))).join(', ')}]`;

export const hull = (a: Interval, b: Interval): Interval => [Math.min(a[0], b[0]), Math.max(a[1], b[1])];

export function intervalOf(values: ArrayLike<number>): Interval {
  let [low, high] = [Infinity, -Infinity];
  for (let i = 0; i < values.length; i++) {
    low = Math.min(low, values[i]);
    high = Math.max(high, values[i]);
  }
  return [low, high];
}

export function record(ranges: Ranges, key: string, seen: readonly Interval[]): void {
  ranges[key] = seen.map((interval, i) => hull(interval, ranges[key]?.[i] ?? interval));
}

/** The leading binary digits that a published end keeps, so it moves by at most 1/32 of its size. */
const PUBLISHED_DIGITS = 6;

/** A softmax costs by the spread of its scores, however far from zero they lie. */
const SCORE_STEP = 1 / 2;

function roundEnd(end: number, round: (digits: number) => number, maxStep: number): number {
  const step = Math.min(maxStep, 2 ** (Math.floor(Math.log2(Math.abs(end))) + 1 - PUBLISHED_DIGITS));
  return step > 0 && step < Infinity ? round(end / step) * step : end;
}

function roundedBy(maxStep: number, [low, high]: Interval): Interval {
  return [roundEnd(low, Math.floor, maxStep), roundEnd(high, Math.ceil, maxStep)];
}

/** An interval that may be published: it holds the given one, keeps each end's sign, and is no exact statistic. */
export const roundOutward = (interval: Interval): Interval => roundedBy(Infinity, interval);

/** Rounds every interval outward. Rounding twice changes nothing more. */
export function roundRanges(ranges: Ranges): Ranges {
  const entries = Object.entries(ranges).map(([key, seen]) => {
    const maxStep = key.endsWith(scoresKey('')) ? SCORE_STEP : Infinity;
    return [key, seen.map((interval) => roundedBy(maxStep, interval))];
  });
  return Object.fromEntries(entries);
}

// Text unlike the calibration's went 1.3 times past a layer's range, and 1.7 times past its extreme mean squares.
// Each margin leaves about as much room again. scripts/models/decoder-margins.ts measures what is left.
const LINEAR_MARGIN = 1.7;
const RATIO_MARGIN = 3;
/** A rough root spans up to 10^5 already, and with this margin still fits in 8 levels. */
export const ROUGH_MARGIN = 2;
/** A head's largest score moves more than a layer's values do: by this share of the layer's spread, and a little. */
const PEAK_MARGIN = { share: 0.2, least: 2 };
/** A masked place sits this far below any row's largest score, so 2^14 of them weigh less than 2^-20. */
const MASKED_DEPTH = 24;
/** Keeps a value that was always zero, or always the same, from getting a range of no width. */
const LEAST_SIZE = 2 ** -20;

/** The size that scales and bootstraps allow for. */
export function boundOf([low, high]: Interval): number {
  return LINEAR_MARGIN * Math.max(-low, high, LEAST_SIZE);
}

/** The largest value over the size of the smallest row. A bootstrap's error follows the first, and harms the second. */
export function contrastOf([[low, high], sizes]: readonly Interval[]): number {
  return sizes ? Math.max(-low, high) / sizes[0] : 1;
}

export function widened([low, high]: Interval): Interval {
  const radius = Math.max((high - low) / 2, boundOf([low, high]) / 64);
  return [(low + high) / 2 - LINEAR_MARGIN * radius, (low + high) / 2 + LINEAR_MARGIN * radius];
}

/** For values of one sign, which then keep it. */
export function widenedByRatio([low, high]: Interval, margin = RATIO_MARGIN): Interval {
  return low > 0 ? [low / margin, high * margin] : [low * margin, high / margin];
}

/** Each head's scores lie in [top − width, top], and each row's largest in [top − peak, top]. */
export interface ScoreRange {
  readonly tops: readonly number[];
  readonly width: number;
  readonly peak: number;
}

/** Four sizes to an octave, so that layers share plans. */
const roundUp = (size: number): number => Math.ceil(2 ** (Math.ceil(4 * Math.log2(size)) / 4));

export function scoreRange(seen: readonly Interval[]): ScoreRange {
  const heads = Array.from({ length: seen.length / 2 }, (_, h) => ({ low: seen[2 * h][0], peaks: seen[2 * h + 1] }));
  const spread = Math.max(...heads.map(({ peaks }) => peaks[1] - peaks[0]));
  const peak = roundUp(spread * (1 + 2 * PEAK_MARGIN.share) + 2 * PEAK_MARGIN.least);
  const tops = heads.map(({ peaks }) => (peaks[0] + peaks[1] + peak) / 2);
  const depths = heads.map(({ low, peaks }, h) => tops[h] - peaks[1] + LINEAR_MARGIN * (peaks[1] - low));
  return { tops, peak, width: roundUp(Math.max(peak + MASKED_DEPTH, ...depths)) };
}
