// Levels, intervals and polynomials of the HETAL baseline. All of them follow from the shape and the range.
import type { RowLayout } from '../attention/softmax/packing.js';
import type { Range } from '../attention/softmax/range.js';
import { bootstrapInputLevel, highestBootstrapLevel } from '../he/bootstrap/layout.js';
import { badArgument, CiphermaxError } from '../support/errors.js';
import type { Params } from '../he/params.js';
import { polynomialDepth } from '../he/polynomial/chebyshev.js';
import { minimax } from '../he/polynomial/minimax.js';
import { COMPARISONS, type Comparison, type ComparisonName } from './hetal-comparison.js';

/** One layer of the tree of comparisons. */
export interface TreeLayer {
  /** The period of the slots of its inputs. */
  readonly period: number;
  /** Of its inputs. */
  readonly level: number;
  /** Whether a bootstrap brings them there. */
  readonly refresh: boolean;
}

export interface HetalPlan {
  readonly layout: RowLayout;
  /** A score x is encrypted as (x − center) / unit. */
  readonly center: number;
  readonly unit: number;
  readonly inputLevel: number;
  readonly comparison: Comparison;
  readonly tree: readonly TreeLayer[];
  /** exp((x − maximum) / 2^SQUARINGS), in the variable 2·(x − maximum) / unit + offset. */
  readonly exponential: { readonly coefficients: number[]; readonly offset: number };
  /** Holds each row's sum of exponentials. */
  readonly sums: Range;
  /** A rough 1 / sum, in the sine that the sum's bootstrap gives. */
  readonly inverse: number[];
}

export const SQUARINGS = 4;
const EXPONENTIAL_DEGREE = 15;
/** Two levels correct the inverse, and one multiplies by it. They are enough to start a bootstrap too. */
export const SUM_LEVEL = 3;
export const EXPONENTIAL_LEVEL = SUM_LEVEL + SQUARINGS + polynomialDepth(EXPONENTIAL_DEGREE);
/** A maximum needs few bits. At this amplitude the bootstrap's sine bends it by 1/6144 of the unit. */
export const MAXIMUM_AMPLITUDE = 32;
/** A sum is bootstrapped as 4·sin(v / 4), with v up to 30 degrees. */
export const SINE = { amplitude: 4, reach: (4 * Math.PI) / 6 };

/** How far the tree's errors may widen the range of the scores. */
const SLACK = 16;
/** Bounds what one bootstrap moves a maximum, in scores. */
const DRIFT = 0.02;
/** The correction that follows cubes this. */
const INVERSE_ERROR = 2 ** -6;

/** Packs as many layers between bootstraps as fit, and runs each group at the lowest levels that hold it. */
function scheduleTree(params: Params, { dim, lanes }: RowLayout, depth: number): TreeLayer[] {
  const layers = Math.log2(dim);
  const periodAt = (layer: number): number => Math.min(params.slots, (lanes * dim) / 2 ** layer);
  const tree: TreeLayer[] = [];
  while (tree.length < layers) {
    const first = tree.length;
    const top = first === 0 ? params.maxLevel : highestBootstrapLevel(params, periodAt(first));
    const levelAt = (layer: number, end: number): number => bootstrapInputLevel(periodAt(end)) + (end - layer) * depth;
    let end = first + 1;
    while (end < layers && levelAt(first, end + 1) <= top) end++;
    for (let layer = first; layer < end; layer++) {
      tree.push({ period: periodAt(layer), level: levelAt(layer, end), refresh: layer === first && first > 0 });
    }
  }
  return tree;
}

/** Bounds on Σ exp(x − maximum): each layer multiplies it by (e^a + e^b) / e^maximum, whose extremes a scan finds. */
function boundSums(comparison: Comparison, unit: number, tree: readonly TreeLayer[]): Range {
  const logs = Array.from({ length: 8193 }, (_, i) => {
    const difference = i / 4096;
    return Math.log(2 * Math.cosh((difference * unit) / 2)) - unit * comparison.excess(difference);
  });
  const drift = DRIFT * (1 + tree.filter(({ refresh }) => refresh).length);
  return [Math.exp(tree.length * Math.min(...logs) - drift), Math.exp(tree.length * Math.max(...logs) + drift)];
}

function fitInverse([low, high]: Range): number[] {
  const inverse = (u: number): number =>
    2 / (high + low + ((high - low) * SINE.amplitude * Math.asin(u / SINE.amplitude)) / SINE.reach);
  for (let degree = 7; ; degree = 2 * degree + 1) {
    const { coefficients, error } = minimax(inverse, degree);
    if (error <= INVERSE_ERROR) return coefficients;
  }
}

export function planHetal(params: Params, rows: number, dim: number, range: Range, name: ComparisonName): HetalPlan {
  const whole = [rows, dim / 2, params.slots / rows, (rows * dim) / params.slots];
  if (!whole.every((x) => x >= 1 && Number.isInteger(Math.log2(x)))) {
    throw badArgument('rows and dim', `powers of two that fill ciphertexts of ${params.slots} slots`, [rows, dim]);
  }
  if (!(range[0] < range[1])) throw badArgument('range', 'low, then high', range);
  const layout = { rows, dim, lanes: rows };
  const unit = (range[1] - range[0] + SLACK) / 2;
  const comparison = COMPARISONS[name](unit);
  const tree = scheduleTree(params, layout, comparison.depth);
  const sums = boundSums(comparison, unit, tree);
  if (!(Math.log((dim * sums[1]) / sums[0]) <= SLACK)) {
    const shape = `rows of ${dim} in [${range.join(', ')}]`;
    throw new CiphermaxError('CANNOT_PLAN', `HETAL's maximum is too rough for ${shape}. Narrow the range.`);
  }
  // No exponential exceeds its row's sum, so x − maximum ends at ln(sums[1]).
  const offset = 2 - (2 * Math.log(sums[1])) / unit;
  const { coefficients } = minimax((u) => Math.exp(((u - offset) * unit) / 2 / 2 ** SQUARINGS), EXPONENTIAL_DEGREE);
  return {
    layout,
    center: (range[0] + range[1]) / 2,
    unit,
    // A shallow tree needs fewer levels than the exponential does.
    inputLevel: Math.max(tree[0].level, EXPONENTIAL_LEVEL),
    comparison,
    tree,
    exponential: { coefficients, offset },
    sums,
    inverse: fitInverse(sums),
  };
}
