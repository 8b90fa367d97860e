// Plans the circuit of softmax/one-track.ts. The search goes from the result backward, as in search.ts, but every ratio
// has a closed form here, so it keeps all that no other beats in cost, level and the ratio of sums that it can take.
import { bootstrapInputLevel, highestBootstrapLevel } from '../../he/bootstrap/layout.js';
import { belowHighestTier, sharedSize } from '../../he/bootstrap/shared-keys.js';
import { summingStages } from '../../he/linear/rotations.js';
import type { Params } from '../../he/params.js';
import { polynomialDepth } from '../../he/polynomial/chebyshev.js';
import { RecentlyUsed } from '../../support/recently-used.js';
import type { OneTrackPlan } from '../softmax/one-track.js';
import { bootstrapCost, polynomialCost, switchCost } from './cost.js';
import { depthPassed, peakedExponential } from './exponential.js';
import { type Draft, OneTrackFit, ratioBefore, ROOM, type Start } from './one-track-fit.js';
import { dimOf, type PeakedRequest } from './peaked.js';

export interface OneTrackRequest extends PeakedRequest {
  /** The exponential must end this high, for the check that goes on from it. */
  readonly checkLevel: number;
}

export interface PlannedOneTrack {
  readonly plan: OneTrackPlan;
  /** In the units of cost.ts. */
  readonly cost: number;
}

/** The moves from some point to the end, and what they ask of the row before them. */
interface Suffix {
  readonly cost: number;
  readonly level: number;
  /** Of its largest sum over its smallest. */
  readonly ratio: number;
  readonly moves: readonly Draft[];
}

/** Squarings between the exponential and the first sum. Each lets the polynomial have a lower degree. */
const FIRST_SQUARINGS = 3;
/** Guesses for `depthPassed`. The fit works it out, and rejects an exponential that does not reach so far. */
const RISES = [0.2, 0.35, 0.6, 1.2];
/** A division that had to leave less than this would be as dear as the last one. */
const LEAST_ROUGH_RATIO = 1.03;
/** In key switches, as dry runs have them: a product, and a stage of up to three hoisted rotations. */
const SWITCHES = { product: 0.85, stage: 1.15 };
const MAX_CACHED = 1024;

/** Those that no other beats in all three. */
function unbeaten(suffixes: readonly Suffix[]): Suffix[] {
  const widest: number[] = [];
  const kept: Suffix[] = [];
  for (const suffix of suffixes.toSorted((a, b) => a.cost - b.cost)) {
    if (widest.some((ratio, level) => level <= suffix.level && ratio >= suffix.ratio)) continue;
    widest[suffix.level] = suffix.ratio;
    kept.push(suffix);
  }
  return kept;
}

class Search {
  private readonly fit: OneTrackFit;
  private readonly dim: number;
  private readonly slots: number;
  private readonly highest: number;
  private readonly knownStarts = new Map<string, Start[]>();

  constructor(
    private readonly params: Params,
    private readonly request: OneTrackRequest,
  ) {
    this.fit = new OneTrackFit(params, request);
    this.dim = dimOf(request);
    this.slots = sharedSize(params, request.period, request.fewSizes);
    this.highest = highestBootstrapLevel(params, this.slots);
  }

  /** The scores come from a bootstrap, so their level is priced too. */
  cheapest(): PlannedOneTrack | undefined {
    const { params, request, slots } = this;
    const candidates = this.outlines().map((outline) => {
      return { ...outline, price: outline.cost + bootstrapCost(params, outline.level, slots, request.ciphertexts) };
    });
    for (const { start, level, moves, cost } of candidates.sort((a, b) => a.price - b.price)) {
      const plan = this.fit.planOf(start, level, moves);
      if (plan) return { plan, cost };
    }
    return undefined;
  }

  /** `growth` is the power to which the squarings that follow raise the row. */
  private outlines(): (Suffix & { start: Start })[] {
    const { level, peak } = this.request;
    const outlines: (Suffix & { start: Start })[] = [];
    let asked: Suffix[] = [{ cost: 0, level, ratio: this.fit.lastRatio, moves: [] }];
    for (let growth = 1; growth <= peak && asked.length > 0; growth *= 2) {
      const divided = (suffixes: Suffix[]): Suffix[] => unbeaten(suffixes.flatMap((s) => this.divisions(s, growth)));
      const refreshed = (suffixes: Suffix[]): Suffix[] => unbeaten(suffixes.flatMap((s) => this.refreshes(s, growth)));
      const whole = divided(asked);
      const divisions = unbeaten([...whole, ...divided(refreshed([...asked, ...whole]))]);
      outlines.push(...divisions.flatMap((suffix) => this.starts(suffix, growth)));
      const all = [...divisions, ...refreshed(divisions)];
      asked = unbeaten(all.map((suffix) => this.squared(suffix)).filter(({ ratio }) => ratio > LEAST_ROUGH_RATIO));
    }
    return outlines;
  }

  private divisions(after: Suffix, growth: number): Suffix[] {
    const { ciphertexts, lanes, period } = this.request;
    const widest = this.fit.widestDivided(growth);
    const found: Suffix[] = [];
    let { cost, ratio } = after;
    for (let level = after.level + 1; level <= this.highest && ratio < widest; level++) {
      const depth = level - after.level;
      cost += SWITCHES.product * (ciphertexts + Number(depth > 1)) * switchCost(level);
      ratio = ratioBefore(ratio);
      found.push({
        cost: cost + SWITCHES.stage * summingStages(lanes, period).length * switchCost(level),
        level,
        ratio: Math.min(widest, ratio / ROOM ** 2),
        moves: [{ kind: 'divide', level: after.level, depth }, ...after.moves],
      });
    }
    return found.filter((suffix) => suffix.ratio > 1);
  }

  private refreshes(after: Suffix, growth: number): Suffix[] {
    const { params, slots } = this;
    const { ciphertexts, period } = this.request;
    if (after.level > this.highest || after.moves.length === 0) return [];
    const means = ([1, 4, 16] as const).filter((copies) => copies * period <= params.slots);
    const found = [false, true].flatMap((sharesPrime) =>
      means.map((copies, stages): Suffix => {
        const move = { kind: 'refresh', level: after.level, copies, sharesPrime } as const;
        const mean = stages * ciphertexts * SWITCHES.stage * switchCost(after.level + 1);
        return {
          cost: after.cost + bootstrapCost(params, after.level, slots, ciphertexts) + mean,
          level: bootstrapInputLevel(slots, sharesPrime),
          ratio: Math.min(after.ratio, this.fit.widestRefreshed(growth, move)),
          moves: [move, ...after.moves],
        };
      }),
    );
    return found.filter(({ level }) => level < after.level);
  }

  /** For n values, Σy² lies between (Σy)² / n and (Σy)². */
  private squared({ cost, level, ratio, moves }: Suffix): Suffix {
    return {
      cost: cost + SWITCHES.product * this.request.ciphertexts * switchCost(level + 1),
      level: level + 1,
      ratio: Math.sqrt(ratio / this.dim),
      moves: [{ kind: 'square', level }, ...moves],
    };
  }

  /** The ways to make this division the first. */
  private starts(division: Suffix, growth: number): (Suffix & { start: Start })[] {
    const { ciphertexts, peak, checkLevel } = this.request;
    if (division.ratio < this.dim * Math.exp(peak / growth)) return [];
    const found: (Suffix & { start: Start })[] = [];
    let suffix = division;
    for (let squarings = 1; squarings <= FIRST_SQUARINGS; squarings++) {
      suffix = this.squared(suffix);
      const result = Math.max(suffix.level, checkLevel);
      for (const start of this.exponentials(growth, growth * 2 ** squarings)) {
        const degree = start.exponential.coefficients.length - 1;
        const level = result + polynomialDepth(degree);
        const cost = suffix.cost + ciphertexts * polynomialCost(result, degree);
        if (level <= this.highest) found.push({ ...suffix, cost, level, start });
      }
    }
    return found;
  }

  /** For a first division at one growth, and an exponential at another. */
  private exponentials(divided: number, growth: number): Start[] {
    const { dim, fit } = this;
    const { width, peak } = this.request;
    const starts = (): Start[] =>
      RISES.flatMap((rise) => {
        const floor = peak + depthPassed(dim, Math.log2(divided), rise);
        const exponential = peakedExponential({ width, dim, depth: peak, tolerance: fit.tolerance, floor }, growth);
        return exponential ? [{ exponential, growth, floor }] : [];
      });
    const name = `${divided} ${growth}`;
    if (!this.knownStarts.has(name)) this.knownStarts.set(name, starts());
    return this.knownStarts.get(name)!;
  }
}

const cache = new RecentlyUsed<string, { planned?: PlannedOneTrack }>(MAX_CACHED);

/** Undefined if no circuit has the bits. It takes some milliseconds. */
export function planOneTrack(params: Params, request: OneTrackRequest): PlannedOneTrack | undefined {
  const name = JSON.stringify([params.fingerprint, request]);
  const known = cache.get(name) ?? { planned: new Search(belowHighestTier(params), request).cheapest() };
  cache.set(name, known);
  return known.planned;
}
