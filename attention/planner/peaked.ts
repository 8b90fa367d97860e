// Plans a softmax inside a larger circuit, where calibration bounds each row's largest score, its peak.
//
// The exponential still has to cover the whole range, but the rounds follow the spread of the peaks alone. Masked places
// are simply put at the bottom of the range. The scores come from a bootstrap, so their level is priced too.
import { highestBootstrapLevel } from '../../he/bootstrap/layout.js';
import { belowHighestTier, sharedSize, type FewSizes } from '../../he/bootstrap/shared-keys.js';
import type { Params } from '../../he/params.js';
import { RecentlyUsed } from '../../support/recently-used.js';
import type { Plan, Round } from '../softmax/plan.js';
import { bootstrapCost } from './cost.js';
import { outlinesOf } from './outlines.js';
import { MIXED, rate } from './planner.js';
import { frameOf, type Frame, type Problem } from './problem.js';
import { RootReach, type NoiseGuess } from './root-reach.js';
import { searchRounds, type Opening, type Style } from './search.js';

export interface PeakedRequest {
  readonly lanes: number;
  /** After how many slots a ciphertext's rows repeat. */
  readonly period: number;
  /** See shared-keys.ts. */
  readonly fewSizes?: FewSizes;
  readonly ciphertexts: number;
  readonly width: number;
  /** How far below the top of the range a peak may be. */
  readonly peak: number;
  readonly bits: number;
  /** Of the result. */
  readonly level: number;
  /** Where the scores have a level already. */
  readonly highestInput?: number;
}

export interface PeakedPlan {
  readonly plan: Plan;
  /** In the units of cost.ts. */
  readonly cost: number;
}

type Guess = NoiseGuess & { readonly beam: number; readonly shallow?: boolean };

/** Tried in turn, as in planner.ts: the first suits rough results, and the others keep small sums out of the noise. */
const GUESSES: readonly Guess[] = [
  { factorSpan: 256, maxReach: 12, beam: 50 },
  { factorSpan: 4096, maxReach: 9, beam: 100 },
  { factorSpan: 65536, maxReach: 7, beam: 100 },
  // Over many rounds the beam can fill with circuits too deep to follow a bootstrap. This drops them as they arise.
  { factorSpan: 256, maxReach: 12, beam: 100, shallow: true },
];
/** The search's estimates of errors are good to about this factor. */
const ESTIMATE_MARGIN = 1.2;
const MAX_CACHED = 1024;
/** A model's layers have a few frames for each level that the placer tries. */
const MAX_SEARCHES = 32;

/**
 * Gives a root of degree 1 the slope −1 exactly, which keeps the result at the default scale. For sums within 1 ± ε,
 * 2 + ε²/2 − sum is then the best line up to terms in ε³.
 */
function withUnitSlope(round: Round): Round {
  if (round.root.length > 2) return round;
  const [middle, radius] = [1, -1].map((sign) => (round.interval[1] + sign * round.interval[0]) / 2);
  return { ...round, root: [2 + radius ** 2 / 2 - middle, -radius / 2] };
}

/** The places of a row. */
export const dimOf = ({ ciphertexts, period, lanes }: PeakedRequest): number => (ciphertexts * period) / lanes;

export function peakOf({ peak, bits, period }: PeakedRequest): NonNullable<Problem['peak']> {
  return { depth: peak, tolerance: 2 ** -(bits + 0.5), period };
}

const searches = new RecentlyUsed<string, Opening[]>(MAX_SEARCHES);

function openingsOf(frame: Frame, guess: Guess, tolerance: number): Opening[] {
  const { fingerprint, maxLevel } = frame.params;
  const name = JSON.stringify([{ ...frame, params: [fingerprint, maxLevel] }, guess, tolerance]);
  const style: Style = { ...MIXED, squareFirst: 'any', beam: guess.beam };
  const openings = searches.get(name) ?? searchRounds(frame, new RootReach(frame, guess), style, tolerance);
  searches.set(name, openings);
  return openings;
}

export function choosePeaked(whole: Params, request: PeakedRequest): PeakedPlan | undefined {
  const { ciphertexts, width, bits, level, highestInput = Infinity, ...rows } = request;
  const params = belowHighestTier(whole);
  const dim = dimOf(request);
  const [lanes, period] = [rows.lanes, rows.period].map((slots) => sharedSize(params, slots, rows.fewSizes));
  const peak = peakOf({ ...request, period });
  const { tolerance } = peak;
  const problem: Problem = {
    ...{ params, lanes, ciphertexts, dim, width, masked: false, shortest: dim, levelsLeft: level },
    peak,
  };
  const highest = Math.min(highestInput, highestBootstrapLevel(params, period));
  const prices = Array.from({ length: highest + 1 }, (_, to) => bootstrapCost(params, to, period, ciphertexts));
  for (const guess of GUESSES) {
    const searched = guess.shallow ? { ...problem, highestInput: highest } : problem;
    const aim = tolerance / ESTIMATE_MARGIN;
    const outlines = outlinesOf(searched, openingsOf(frameOf(searched), guess, aim), aim);
    const priced = outlines
      .filter(({ inputLevel }) => inputLevel <= highest)
      .map((outline) => ({ outline, price: outline.cost + prices[outline.inputLevel] }));
    for (const { outline } of priced.sort((a, b) => a.price - b.price)) {
      if (!((rate(problem, outline, false, tolerance)?.bits ?? 0) >= bits)) continue;
      const planned = rate(problem, outline, true, tolerance);
      if (!planned || planned.bits < bits) continue;
      return { plan: { ...planned.plan, rounds: planned.plan.rounds.map(withUnitSlope) }, cost: outline.cost };
    }
  }
  return undefined;
}

const cache = new Map<string, PeakedPlan | undefined>();

const nameOf = (params: Params, request: PeakedRequest): string => JSON.stringify([params.fingerprint, request]);

export const isPlanned = (params: Params, request: PeakedRequest): boolean => cache.has(nameOf(params, request));

export function rememberPeaked(params: Params, request: PeakedRequest, planned?: PeakedPlan): PeakedPlan | undefined {
  if (cache.size > MAX_CACHED) cache.clear();
  cache.set(nameOf(params, request), planned);
  return planned;
}

/** Undefined if no circuit fits after a bootstrap. It blocks, unless background.ts has made the plan already. */
export function planPeaked(params: Params, request: PeakedRequest): PeakedPlan | undefined {
  if (isPlanned(params, request)) return cache.get(nameOf(params, request));
  return rememberPeaked(params, request, choosePeaked(params, request));
}
