// Levels, intervals and polynomials of the HETAL baseline. All of them follow from the shape and the range.
import { bootstrapCost, switchCost } from '../attention/planner/cost.js';
import { fitNested } from '../attention/planner/nested-exponential.js';
import type { RowLayout } from '../attention/softmax/packing.js';
import type { Range } from '../attention/softmax/range.js';
import { bootstrapInputLevel, highestBootstrapLevel } from '../he/bootstrap/layout.js';
import { badArgument, CiphermaxError } from '../support/errors.js';
import type { Params } from '../he/params.js';
import { minimax } from '../he/polynomial/minimax.js';
import { NESTED_DEPTH, nestedValue, type Nested } from '../he/polynomial/nested.js';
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
  /** exp((x − maximum) / 2^SQUARINGS), in the variable gain · (x − maximum) / unit + offset. */
  readonly exponential: { readonly form: Nested; readonly gain: number; readonly offset: number };
  /** Holds each row's sum of exponentials. */
  readonly sums: Range;
  /** A rough 1 / sum, in the sine that the sum's bootstrap gives. */
  readonly inverse: number[];
}

export const SQUARINGS = 4;
/** Half the width of the scores that the exponential follows, before its squarings. Lower scores need only vanish. */
const EXPONENTIAL_REACH = 4;
const VANISHED = 2 ** -32;
/** Two levels correct the inverse, and one multiplies by it. They are enough to start a bootstrap too. */
export const SUM_LEVEL = 3;
/** Its first level maps x − maximum to the polynomial's variable. */
export const EXPONENTIAL_LEVEL = SUM_LEVEL + SQUARINGS + NESTED_DEPTH + 1;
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

/** The cheapest places for the bootstraps, at the prices of our own planner. Between them, levels are as low as can be. */
function scheduleTree(params: Params, { dim, lanes }: RowLayout, { depth, switches }: Comparison): TreeLayer[] {
  const layers = Math.log2(dim);
  const valuesAt = (layer: number): number => (lanes * dim) / 2 ** layer;
  const periodAt = (layer: number): number => Math.min(params.slots, valuesAt(layer));
  const ciphertextsAt = (layer: number): number => Math.ceil(valuesAt(layer) / params.slots);
  /** For each layer, the best way from a bootstrap there to the end. The first layer's inputs are fresh. */
  const best: { cost: number; tree: TreeLayer[] }[] = [];
  best[layers] = { cost: 0, tree: [] };
  for (let first = layers - 1; first >= 0; first--) {
    const top = first === 0 ? params.maxLevel : highestBootstrapLevel(params, periodAt(first));
    for (let end = first + 1; end <= layers; end++) {
      const group = Array.from({ length: end - first }, (_, i) => ({
        period: periodAt(first + i),
        level: bootstrapInputLevel(periodAt(end)) + (end - first - i) * depth,
        refresh: i === 0 && first > 0,
      }));
      if (group[0].level > top) break;
      const costOf = ({ period, level, refresh }: TreeLayer, i: number): number =>
        (refresh ? ciphertextsAt(first) * bootstrapCost(params, level, period) : 0) +
        ciphertextsAt(first + i + 1) * switches * switchCost(level - depth / 2);
      const cost = group.map(costOf).reduce((a, b) => a + b, best[end].cost);
      if (cost < (best[first]?.cost ?? Infinity)) best[first] = { cost, tree: [...group, ...best[end].tree] };
    }
  }
  return best[0].tree;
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
  const tree = scheduleTree(params, layout, comparison);
  const sums = boundSums(comparison, unit, tree);
  // No exponential exceeds its row's sum, so x − maximum ends at ln(sums[1]), where the form's variable is 2.
  const growth = 2 ** SQUARINGS;
  const form = fitNested(EXPONENTIAL_REACH, sums[1] ** (1 / growth));
  const slope = 2 / (EXPONENTIAL_REACH * growth);
  const lowest = nestedValue(form, 2 - 2 * unit * slope) ** growth;
  if (!(Math.log((dim * sums[1]) / sums[0]) <= SLACK && lowest < VANISHED)) {
    const shape = `rows of ${dim} in [${range.join(', ')}]`;
    throw new CiphermaxError('CANNOT_PLAN', `HETAL's maximum is too rough for ${shape}. Narrow the range.`);
  }
  return {
    layout,
    center: (range[0] + range[1]) / 2,
    unit,
    // A shallow tree needs fewer levels than the exponential does.
    inputLevel: Math.max(tree[0].level, EXPONENTIAL_LEVEL),
    comparison,
    tree,
    exponential: { form, gain: form.gain * slope * unit, offset: form.gain * (2 - slope * Math.log(sums[1])) },
    sums,
    inverse: fitInverse(sums),
  };
}
