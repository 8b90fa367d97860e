// Turns an outline into a plan, going forward: each round's interval follows from the error of the one before.
//
// An outline fixes levels and degrees, and the fit finds the polynomials. For each round it takes bounds on the row sums,
// widens them by the noise, and fits the inverse root there. The error of that root bounds the normalized sums Σy. For
// n values, Σy^s lies between (Σy)^s / n^(s−1) and (Σy)^s, which gives the bounds for the next round.
import { inverseNoise, poleOf } from '../../he/polynomial/inverse.js';
import { minimax } from '../../he/polynomial/minimax.js';
import { nestedNoise } from '../../he/polynomial/nested.js';
import type { Plan, Round } from '../softmax/plan.js';
import { fitExponential } from './exponential.js';
import { fitNested } from './nested-exponential.js';
import { depthOf, squaringsOf, type PlanOutline, type Problem, type RoundChoice } from './problem.js';
import { degreeAt, estimateRootError, factorBootstrap, rootBounds } from './roots.js';
import { productBootstrap, rootFunction, sumError, tailOf, unitNoise, type Bounds } from './roots.js';
import { bendOf, chooseShortcuts } from './shortcuts.js';

export interface Fit {
  /** Without polynomials, if the errors were only estimated. */
  readonly plan: Plan;
  /** The exponential's value at the top of the range. */
  readonly gain: number;
  readonly exponentialError: number;
  /** For each round, bounds on Σ_row (factor · base)^(2^probe) with its new factor. */
  readonly normalized: readonly Bounds[];
}

/** In roundings, by an empirical law. Each rounding in a polynomial is multiplied by a basis polynomial of up to 2. */
const polynomialNoise = (degree: number): number => 2.2 * degree ** 0.3;

/** The widest interval that still leaves the bootstrap's first matrix its precision. */
const MAX_SUM_WIDTH = 2 ** 12;

/** An empirical top for a sum before its bootstrap. A higher one lifts a long row's small values out of the noise. */
const bootstrappedSumTop = (dim: number): number => Math.min(MAX_SUM_WIDTH, Math.max(4, dim ** (4 / 3) / 6));

/** Caps the exponential's gain, so that the first sum, at most dim · gain^t, stays below this. */
const MAX_FIRST_SUM = 2 ** 20;
/**
 * Empirical: the nested exponential is noisier at the bottom of its range, and predicts the most bits at `lift` times
 * the usual gain. Under a mask a short row wants a low gain, and the mask can take an excess out again.
 */
const NESTED = { plain: { lift: 4, excess: 1 }, masked: { lift: 1 / 3, excess: 256 } };
/** Relative room on the exponential's bounds, beyond its error and its noise. */
const MIN_SLACK = 2 ** -20;
/** A sum's relative error enters the bounds as 1 / (1 − drift). An outline in which that doubles them is given up. */
const MAX_DRIFT = 0.5;

/** The relative error that `factorOut` may add. A sum may be rough, but for the last one before the Newton step. */
const maxOutsideNoise = ({ remaining }: RoundChoice): number => 2 ** (remaining > 0 ? -6 : -14);

const scaled = ([low, high]: Bounds, factor: number): Bounds => [low * factor, high * factor];

/** Bounds on Σy^s from bounds on Σy. */
const sumsOfPower = ([low, high]: Bounds, s: number, dim: number): Bounds => [low ** s / dim ** (s - 1), high ** s];

function withRoom(problem: Problem, [low, high]: Bounds, { probe, refreshSum }: RoundChoice): Bounds {
  const room = sumError(problem, high / low, probe, refreshSum).room * high;
  return [low - room, high + room];
}

/** What a round makes its rows sum to, given the bounds that it would leave around 1. */
function targetFor(problem: Problem, bounds: Bounds, round: RoundChoice, next?: RoundChoice): number {
  if (!next) return 2 / (bounds[0] + bounds[1]);
  const s = 2 ** (round.remaining - next.remaining);
  if (next.depth === 0) return 2 / (bounds[0] + bounds[1]);
  const [low, high] = withRoom(problem, sumsOfPower(bounds, s, problem.dim), next);
  // Large values suffer less from noise, and a bootstrap rescales them for free.
  if (next.refreshSum && s > 1) return (bootstrappedSumTop(problem.dim) / high) ** (1 / s);
  // Otherwise the next interval is made a whole fraction of 4 wide, so that mapping it to [−2, 2] takes no level.
  return (4 / (s > 1 ? 1 : Math.max(1, Math.round(4 / (high - low)))) / (high - low)) ** (1 / s);
}

/** Undefined if some interval reaches down to zero. `exact` runs the Remez exchange, and otherwise errors are estimated. */
export function fitOutline(problem: Problem, outline: PlanOutline, exact: boolean): Fit | undefined {
  const { dim, width, lanes, params } = problem;
  const noise = tailOf(lanes) * unitNoise(problem);
  const growth = 2 ** squaringsOf(outline);
  const halfWidth = depthOf(problem) / (2 * growth);
  const firstPower = 2 ** outline.rounds[0].probe;
  const baseNoise = polynomialNoise(outline.exponentialDegree);
  // Low rows have a small base and high rows a small factor. This gain makes their noise alike.
  const balanced = Math.sqrt((baseNoise * Math.exp(2 * halfWidth)) / (dim / 2) ** (1 / firstPower));
  const { lift, excess } = NESTED[problem.masked ? 'masked' : 'plain'];
  const gain = Math.min(balanced * (outline.nested ? lift : 1), (MAX_FIRST_SUM / dim) ** (1 / firstPower));
  const exponential = fitExponential(problem, outline.rounds[0], outline.exponentialDegree, gain, exact);
  const nested = outline.nested ? fitNested(halfWidth, gain * excess) : undefined;
  const { error } = nested ?? exponential;
  const bottomNoise = nested ? Math.hypot(nestedNoise(nested, -2) / excess, 1) : baseNoise;

  const slack = error + (2 * noise * bottomNoise * Math.exp(2 * halfWidth)) / gain + MIN_SLACK;
  const extremes = [gain * Math.exp(-2 * halfWidth) * Math.max(0, 1 - slack), gain * (1 + slack)];
  // A row at the bottom of the range has all its scores there. A row with the lowest peak may have just that one.
  const lowest = problem.peak ? 1 : dim;
  let sums: Bounds = [lowest * extremes[0] ** firstPower, dim * extremes[1] ** firstPower];
  // The largest sum of the exponential is shared by at least so many equal values.
  let basePowers = { sums, power: firstPower, sharers: problem.shortest, lowest };
  const rounds: Round[] = [];
  const normalized: Bounds[] = [];
  /** What taking the factor out adds to the coming sum's relative error, or zero if it stays in. */
  let outsideNoise = 0;
  /** The relative noise on a factor that was not averaged. */
  let inherited = 0;

  for (const [index, choice] of outline.rounds.entries()) {
    const { carry, probe, depth, newtonSteps, refreshSum } = choice;
    const t = 2 ** probe;
    let refreshProduct: Round['refreshProduct'];
    if (choice.refreshProduct !== undefined) {
      const { angle, worst } = productBootstrap(problem);
      const before = 2 ** outline.rounds[index - 1].probe;
      const [least, most] = normalized[index - 1];
      // A row's largest value is at least (least / dim)^(1 / before).
      const bend = angle ** 2 / 6 + worst * ((dim * most) / least) ** (1 / before);
      const power = 2 ** (carry! + probe);
      sums = [sums[0] * Math.max(0, 1 - bend) ** power, sums[1] * (1 + bend) ** power];
      refreshProduct = { level: choice.refreshProduct, amplitude: most ** (1 / before) / angle };
    }
    if (carry !== undefined) basePowers = { sums, power: t, sharers: 1, lowest: dim };
    const interval = withRoom(problem, sums, choice);
    if (!(interval[0] > 0)) return undefined;
    const ratio = interval[1] / interval[0];
    const root = exact
      ? minimax(rootFunction(ratio, probe, refreshSum), degreeAt(depth))
      : { coefficients: [], error: estimateRootError(ratio, probe, refreshSum, depth) };

    // Bounds on the factor, and on the factor over its true value, for a target of 1.
    const s = t / basePowers.power;
    const [least, peak] = sumsOfPower(basePowers.sums, s, basePowers.lowest);
    const most = peak / basePowers.sharers ** (s - 1);
    const factors: Bounds = [most ** (-1 / t), least ** (-1 / t)];
    let bounds = rootBounds(root.error * Math.cosh(bendOf(choice, inherited)), probe, newtonSteps);
    const largest = factors[1] * bounds[1];
    const sine = factorBootstrap(problem, largest / (factors[0] * bounds[0]));
    if (choice.refreshFactor !== undefined) bounds = [bounds[0] * sine.bounds[0], bounds[1] * sine.bounds[1]];
    const sumNoise = sumError(problem, sums[1] / sums[0], probe, refreshSum);
    const rootNoise =
      noise * Math.sqrt((2 * params.slots) / lanes) * (depth === 0 ? 1 : polynomialNoise(degreeAt(depth)));
    const smallest = Math.min(factors[0], sums[1] ** (-1 / t), 1);
    const next = outline.rounds.at(index + 1);
    const factorsNoise = (noise * inverseNoise(poleOf(interval), depth)) / smallest;
    const { unaveraged, factored, left } = chooseShortcuts(choice, next, {
      polynomial: root.error,
      plain: (noise * polynomialNoise(degreeAt(depth))) / smallest,
      factors: factorsNoise,
      sum: sumNoise.shared,
      ratio,
      inherited,
    });
    // The sum saw each slot's own factor, and the row gets their mean.
    const shortcutNoise = 2 * t * inherited + (factored ? factorsNoise : 0);
    inherited = left;
    const drift = (sumNoise.shared * sums[1]) / sums[0] + (t * rootNoise) / smallest + outsideNoise + shortcutNoise;
    if (!(bounds[0] > 0 && drift < MAX_DRIFT)) return undefined;
    bounds = [bounds[0] ** t / (1 + drift), bounds[1] ** t / (1 - drift)];

    const factorOut = outsideNoise > 0;
    outsideNoise = 0;
    if (next && next.carry === undefined && problem.ciphertexts > 1 + next.probe) {
      // Apart, the base's sum and the factor's power each span a wide range, and their small ends near the noise.
      const [leastSum] = sumsOfPower(basePowers.sums, 2 ** next.probe / basePowers.power, dim);
      const leastPower = (bounds[0] / bounds[1] / most) ** (2 ** next.probe / t);
      const added = 2 * noise * (1 / leastSum + 1 / leastPower);
      if (added < maxOutsideNoise(next)) outsideNoise = added;
      bounds = [bounds[0] * (1 - outsideNoise), bounds[1] * (1 + outsideNoise)];
    }
    const target = targetFor(problem, bounds, choice, next);
    const amplitude = (largest * target ** (1 / t)) / sine.angle;
    rounds.push({
      level: choice.level,
      carry,
      refreshProduct,
      refreshBase:
        choice.refreshBase === undefined ? undefined : { level: choice.refreshBase, bound: sums[1] ** (1 / t) },
      probe,
      factorOut,
      sumLevel: choice.sumLevel,
      interval: [...interval],
      refreshSum: refreshSum ? { average: sumNoise.average } : undefined,
      root: root.coefficients.map((coefficient) => coefficient * (target / interval[1]) ** (1 / t)),
      rootLevel: choice.rootLevel,
      newton: newtonSteps > 0 ? { steps: newtonSteps, target } : undefined,
      refreshFactor: choice.refreshFactor === undefined ? undefined : { level: choice.refreshFactor, amplitude },
      ...(unaveraged && { unaveraged }),
      ...(factored && { factored }),
    });
    normalized.push(scaled(bounds, target));
    if (next) sums = sumsOfPower(normalized[index], 2 ** (choice.remaining - next.remaining), dim);
  }
  const { inputLevel } = outline;
  const plan = {
    width,
    dim,
    inputLevel,
    exponential: exponential.coefficients,
    nested: nested && { gain: nested.gain, rows: nested.rows, excess },
    rounds,
    outputLevel: problem.levelsLeft,
  };
  return { plan, gain, exponentialError: error, normalized };
}
