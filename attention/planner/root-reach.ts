import { estimateRootError, factorBootstrap, rootBounds, sumError } from './roots.js';
import type { Problem } from './problem.js';

/** How a round takes its root. */
export interface RootMethod {
  readonly probe: number;
  readonly depth: number;
  readonly newtonSteps: number;
  readonly refreshSum: boolean;
  readonly refreshFactor: boolean;
}

/** Logarithms of the ratio between the ends of an interval: geometric while small, then evenly spaced up to 2^26. */
const LOG_RATIOS: number[] = [];
for (let log = 2 ** -16; log < 18; log += Math.min(0.08 * log, 0.1)) LOG_RATIOS.push(log);

const errorTables = new Map<number, Float64Array>();

function rootError({ probe, depth, refreshSum }: RootMethod, index: number): number {
  const name = (probe * 16 + depth) * 2 + Number(refreshSum);
  if (!errorTables.has(name)) errorTables.set(name, new Float64Array(LOG_RATIOS.length).fill(NaN));
  const table = errorTables.get(name)!;
  if (Number.isNaN(table[index]))
    table[index] = estimateRootError(Math.exp(LOG_RATIOS[index]), probe, refreshSum, depth);
  return table[index];
}

/** The logarithm of the spread that a root leaves: the largest normalized sum over the smallest. */
function spreadOf(problem: Problem, method: RootMethod, index: number, accumulates: boolean): number {
  const { probe, newtonSteps, refreshSum, refreshFactor } = method;
  const ratio = Math.exp(LOG_RATIOS[index]);
  const noise = sumError(problem, ratio, probe, refreshSum);
  if (noise.room * ratio > 0.2) return Infinity;
  let [low, high] = rootBounds(rootError(method, index), probe, newtonSteps);
  if (refreshFactor) {
    // An accumulated factor spans what the earlier rounds made it, which a backward search can only guess.
    const { bounds } = factorBootstrap(problem, accumulates ? 16 * problem.dim : ratio ** (2 ** -probe));
    [low, high] = [low * bounds[0], high * bounds[1]];
  }
  return low > 0.25 ? 2 ** probe * Math.log(high / low) + 2.5 * noise.shared * ratio : Infinity;
}

/** The logarithm of the widest ratio of sums that the method brings within a spread. Zero if there is none. */
export function reachOf(problem: Problem, method: RootMethod, spread: number, accumulates: boolean): number {
  let [fits, fails] = [-1, LOG_RATIOS.length];
  while (fails - fits > 1) {
    const middle = (fits + fails) >> 1;
    if (spreadOf(problem, method, middle, accumulates) <= spread) fits = middle;
    else fails = middle;
  }
  return fits < 0 ? 0 : LOG_RATIOS[fits] - Math.min(0.03, LOG_RATIOS[fits] / 30);
}
