// Chooses the cheapest circuit that delivers the accuracy wanted.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { Params } from '../../he/params.js';
import { ceilPowerOfTwo, ciphertextCount, needsMask, type RowLayout } from '../softmax/packing.js';
import { MAX_DIM, MAX_WIDTH, type Plan } from '../softmax/plan.js';
import type { Algorithm, Range } from '../softmax/range.js';
import { predictBits, residualOf } from './accuracy.js';
import { fitOutline } from './fit.js';
import { outlinesOf } from './outlines.js';
import { frameOf, type PlanOutline, type Problem } from './problem.js';
import { RootReach, type NoiseGuess } from './root-reach.js';
import { searchRounds, type Style } from './search.js';

const VERSION_A: Style = {
  accumulate: false,
  normalizeFirst: true,
  squareFirst: 'never',
  strides: [1],
  newtonSteps: [0],
  refreshBase: true,
};
const VERSION_B: Style = { ...VERSION_A, accumulate: true, normalizeFirst: false, refreshBase: false };
export const MIXED: Style = { ...VERSION_B, normalizeFirst: true, squareFirst: 'last', strides: [1, 2] };

/** The search sees cost alone, so `auto` also runs the narrower styles, whose circuits are less noisy. */
const STYLES = {
  auto: [{ ...MIXED, squareFirst: 'any', newtonSteps: [0, 1] }, MIXED, { ...VERSION_B, strides: [1, 2] }],
  a: [VERSION_A],
  b: [VERSION_B],
  'square-first': [{ ...VERSION_A, normalizeFirst: false, squareFirst: 'any' }],
  'fourth-power': [{ ...MIXED, squareFirst: 'never', strides: [2] }],
  'newton-root': [{ ...VERSION_A, newtonSteps: [1, 2] }],
} satisfies Record<Algorithm, Style[]> & Record<string, Style[]>;

/** An algorithm, or one of the variants that `auto` chooses among, forced. */
export type Variant = keyof typeof STYLES;

export interface PlanRequest {
  readonly range: Range;
  readonly algorithm?: Variant;
  readonly bits?: number;
  readonly levelsLeft?: number;
  readonly highestInput?: number;
}

/** All that a plan depends on, as plain data. */
export interface Query {
  readonly problem: Problem;
  readonly algorithm: Variant;
  readonly bits?: number;
}

export interface Planned {
  readonly plan: Plan;
  /** Predicted, on the worst value of the worst rows. */
  readonly bits: number;
}

/** Without a wish, polynomials are this accurate, and noise may leave the first of these floors that can be met. */
const DEFAULT_POLYNOMIAL_BITS = 22;
export const LEAST_DEFAULT_BITS = 12;
const DEFAULT_FLOORS = [19, 17, 16, 15, 14, 13, LEAST_DEFAULT_BITS];
const MAX_CACHED_PLANS = 256;

export function checkPlanRequest(dim: number, { range, algorithm = 'auto', bits, levelsLeft = 0 }: PlanRequest): void {
  if (!Array.isArray(range) || range.length !== 2 || !range.every(Number.isFinite) || range[0] >= range[1]) {
    throw badArgument('range', 'two finite numbers, low then high, that bound every score', range);
  }
  if (!Object.hasOwn(STYLES, algorithm)) throw badArgument('algorithm', 'auto, a or b', algorithm);
  if (bits !== undefined && !(bits >= 1 && bits <= 52)) throw badArgument('bits', 'a number from 1 to 52', bits);
  if (!Number.isInteger(levelsLeft) || levelsLeft < 0) throw badArgument('levelsLeft', 'a whole number', levelsLeft);
  if (range[1] - range[0] > MAX_WIDTH) {
    const message = `The range [${range.join(', ')}] is wider than the limit of ${MAX_WIDTH}.`;
    throw new CiphermaxError('CANNOT_PLAN', `${message} Narrow it, and mark masked places with -Infinity.`);
  }
  if (dim > MAX_DIM)
    throw new CiphermaxError('TOO_LARGE', `A row has ${dim} places, and the limit is ${MAX_DIM}. Shorten the rows.`);
}

function problemOf(params: Params, layout: RowLayout, { range, levelsLeft = 0, highestInput }: PlanRequest): Problem {
  const masked = needsMask(params.slots, layout);
  // Rows that grow a place at a time then share a plan.
  const dim = masked ? ceilPowerOfTwo(layout.dim) : layout.dim;
  const shortestPadded = masked ? Math.ceil(dim / 2) : dim;
  return {
    params,
    lanes: layout.lanes,
    ciphertexts: ciphertextCount(params.slots, layout),
    dim,
    masked,
    shortest: layout.mask ? 1 : shortestPadded,
    width: Math.max(1, range[1] - range[0]),
    levelsLeft,
    highestInput,
  };
}

export function rate(problem: Problem, outline: PlanOutline, exact: boolean, tolerance: number): Planned | undefined {
  const fit = fitOutline(problem, outline, exact);
  return fit && residualOf(fit) <= tolerance ? { plan: fit.plan, bits: predictBits(problem, outline, fit) } : undefined;
}

/**
 * The search only estimates noise, so it is run again on other assumptions if none of its outlines holds. `margin` divides
 * the polynomials' tolerance. The list is empirical, with the boldest first: since the fit checks every outline, a poor
 * entry costs planning time or a slower plan, and never accuracy.
 */
function attemptsFor({ dim }: Problem): (NoiseGuess & { margin: number })[] {
  const logDim = Math.log(dim);
  return [
    { margin: 1.1, factorSpan: 16 * Math.min(dim, 1024), maxReach: Math.max(10, logDim + 6) },
    { margin: 2, factorSpan: 16 * dim, maxReach: Math.max(6, logDim + 2.5) },
    { margin: 4, factorSpan: 16 * dim, maxReach: Infinity },
    { margin: 30, factorSpan: Math.min(4 * dim, 1024), maxReach: Math.max(3, logDim + 1.2) },
    // Version B on an exponential that is nearly flat, which is what the widest ranges take.
    { margin: 4, factorSpan: 16, maxReach: Math.max(6, logDim + 2) },
  ];
}

function shortfallOf({ highestInput, params }: Problem, outlines: number, bestBits: number): string {
  if (bestBits > 0) return `noise leaves at most ${bestBits.toFixed(1)} bits`;
  if (outlines > 0) return 'noise keeps the last normalization from being that accurate';
  return `no circuit fits in ${highestInput ?? params.maxLevel} levels`;
}

export function choosePlan({ problem, algorithm, bits: wanted }: Query): Planned {
  const tolerance = 2 ** -(wanted === undefined ? DEFAULT_POLYNOMIAL_BITS : wanted + 0.5);
  const candidates: { outline: PlanOutline; bits?: number }[] = [];
  const attempts = attemptsFor(problem);
  // With few levels the main track has to be refreshed on the way.
  const refreshing = problem.highestInput !== undefined && algorithm === 'auto';
  const styles = refreshing ? [...STYLES.auto, { ...MIXED, refreshBase: true }, VERSION_A] : STYLES[algorithm];
  for (const floor of wanted === undefined ? DEFAULT_FLOORS : [wanted]) {
    do {
      for (const { margin, ...guess } of attempts.splice(0, 1)) {
        const reach = new RootReach(problem, guess);
        const openings = styles.flatMap((style) => searchRounds(frameOf(problem), reach, style, tolerance / margin));
        for (const outline of outlinesOf(problem, openings, tolerance / margin)) candidates.push({ outline });
      }
      for (const candidate of candidates.sort((a, b) => a.outline.cost - b.outline.cost)) {
        candidate.bits ??= rate(problem, candidate.outline, false, tolerance)?.bits ?? 0;
        if (candidate.bits < floor) continue;
        const planned = rate(problem, candidate.outline, true, tolerance);
        candidate.bits = planned?.bits ?? 0;
        if (planned && planned.bits >= floor) return planned;
      }
    } while (attempts.length > 0);
  }
  const best = candidates.reduce((most, { bits = 0 }) => Math.max(most, bits), 0);
  const shape = `rows of ${problem.dim} in a range ${problem.width} wide`;
  const reason = shortfallOf(problem, candidates.length, best);
  const remedies = ['ask for fewer bits', 'narrow the range'];
  if (problem.levelsLeft > 0) remedies.push('leave fewer levels');
  if (algorithm !== 'auto') remedies.push('use the algorithm "auto"');
  if (problem.highestInput !== undefined)
    remedies.unshift('encrypt the scores at `plan.input`, which spares a refresh');
  const goal = wanted ?? LEAST_DEFAULT_BITS;
  throw new CiphermaxError(
    'CANNOT_PLAN',
    `Cannot deliver ${goal} bits for ${shape}: ${reason}. You can ${remedies.join(', or ')}.`,
  );
}

export function queryOf(params: Params, layout: RowLayout, request: PlanRequest): Query {
  checkPlanRequest(layout.dim, request);
  return { problem: problemOf(params, layout, request), algorithm: request.algorithm ?? 'auto', bits: request.bits };
}

const cache = new Map<string, Planned>();

export const nameOf = ({ problem, algorithm, bits }: Query): string =>
  JSON.stringify([{ ...problem, params: problem.params.fingerprint }, algorithm, bits]);

export function recall(query: Query): Planned | undefined {
  return cache.get(nameOf(query));
}

export function remember(query: Query, planned: Planned): Planned {
  if (cache.size > MAX_CACHED_PLANS) cache.clear();
  cache.set(nameOf(query), planned);
  return planned;
}

/** It blocks for up to some seconds. Whatever is asynchronous plans through background.ts. */
export function planFor(params: Params, layout: RowLayout, request: PlanRequest): Planned {
  const query = queryOf(params, layout, request);
  return recall(query) ?? remember(query, choosePlan(query));
}
