import type { Rows } from './problem.js';
import { estimateRootError, factorBootstrap, rootBounds, sumError } from './roots.js';

/** How a round takes its root. */
export interface RootMethod {
  readonly probe: number;
  readonly depth: number;
  readonly newtonSteps: number;
  readonly refreshSum: boolean;
  readonly refreshFactor: boolean;
}

/** What a backward search cannot know of the noise, and has to assume. */
export interface NoiseGuess {
  /** The largest accumulated factor over the smallest. */
  readonly factorSpan: number;
  /** The logarithm of the widest ratio of sums that is worth trying. Wider ones leave small values in the noise. */
  readonly maxReach: number;
}

/** Logarithms of the ratio between the ends of an interval: geometric while small, then evenly spaced up to 2^26. */
const LOG_RATIOS: number[] = [];
for (let log = 2 ** -16; log < 18; log += Math.min(0.08 * log, 0.1)) LOG_RATIOS.push(log);

// Empirical margins. A looser one offers the fit more outlines that it must reject, and a tighter one hides cheap ones.
/** The reach is given a little short, by this much or by this part of it. */
const REACH_MARGIN = { most: 0.03, parts: 30 };
/** The room for noise may take this share of the smallest sum. */
const MAX_ROOM_SHARE = 0.2;
/** A root that falls to this share of its true value is of no use. */
const MIN_ROOT_SHARE = 0.25;
/** A sum's noise widens the spread at both ends, which makes 2, with a quarter to spare. */
const NOISE_SPREAD = 2.5;

/** How wide an interval of sums each way of taking a root can serve, for rows of one shape. */
export class RootReach {
  private readonly spreads = new Map<number, number[]>();

  constructor(
    private readonly rows: Rows,
    private readonly guess: NoiseGuess,
  ) {}

  /** The logarithm of the widest ratio of sums that the method brings within a spread. Zero if there is none. */
  of(method: RootMethod, spread: number, accumulates: boolean): number {
    const { probe, depth, newtonSteps, refreshSum, refreshFactor } = method;
    const name = ((probe * 16 + depth) * 8 + newtonSteps) * 8 + +refreshSum * 4 + +refreshFactor * 2 + +accumulates;
    let spreads = this.spreads.get(name);
    if (!spreads) this.spreads.set(name, (spreads = new Array<number>(LOG_RATIOS.length)));
    let [fits, fails] = [-1, LOG_RATIOS.length];
    while (fails - fits > 1) {
      const middle = (fits + fails) >> 1;
      spreads[middle] ??= this.spreadOf(method, Math.exp(LOG_RATIOS[middle]), accumulates);
      if (spreads[middle] <= spread) fits = middle;
      else fails = middle;
    }
    return fits < 0 ? 0 : LOG_RATIOS[fits] - Math.min(REACH_MARGIN.most, LOG_RATIOS[fits] / REACH_MARGIN.parts);
  }

  /** The logarithm of the spread that a root leaves: the largest normalized sum over the smallest. */
  private spreadOf(method: RootMethod, ratio: number, accumulates: boolean): number {
    const { rows } = this;
    const { probe, depth, newtonSteps, refreshSum, refreshFactor } = method;
    const noise = sumError(rows, ratio, probe, refreshSum);
    if (noise.room * ratio > MAX_ROOM_SHARE || Math.log(ratio) > this.guess.maxReach) return Infinity;
    let [low, high] = rootBounds(estimateRootError(ratio, probe, refreshSum, depth), probe, newtonSteps);
    if (refreshFactor) {
      const { bounds } = factorBootstrap(rows, accumulates ? this.guess.factorSpan : ratio ** (2 ** -probe));
      [low, high] = [low * bounds[0], high * bounds[1]];
    }
    return low > MIN_ROOT_SHARE ? 2 ** probe * Math.log(high / low) + NOISE_SPREAD * noise.shared * ratio : Infinity;
  }
}
