// The constants and the error of a circuit of softmax/one-track.ts.
//
// Noise hurts most where two scores tie above the rest, as in accuracy.ts. A row's `growth` is the power to which the
// squarings that follow raise it.
import { bootstrapError, sharedPrimeError } from '../../he/bootstrap/layout.js';
import { sharedSize } from '../../he/bootstrap/shared-keys.js';
import { primeAt, roundingNoise, type Params } from '../../he/params.js';
import { polynomialDepth } from '../../he/polynomial/chebyshev.js';
import type { Approximation } from '../../he/polynomial/minimax.js';
import type { Move, OneTrackPlan } from '../softmax/one-track.js';
import { dimOf, type PeakedRequest } from './peaked.js';
import { tailOf } from './roots.js';

/** A move before its constants are known. */
export type Draft =
  | { readonly kind: 'square'; readonly level: number }
  | { readonly kind: 'divide'; readonly level: number; readonly depth: number }
  | Refresh;

type Refresh = Omit<Extract<Move, { kind: 'refresh' }>, 'amplitude'>;

export interface Start {
  /** It is 1 at the top of the range. */
  readonly exponential: Approximation;
  readonly growth: number;
  /** See `PeakedRange`. */
  readonly floor: number;
}

/** At each end of the sums that a division starts from, for the noise and the bend of bootstraps. */
export const ROOM = 1.005;
/** At the top of each later level's sums, for its rounding. */
const ROUNDING_ROOM = 1 + 2 ** -26;
/** The check of the scores has at least eight times the exponential's degree, and surely rings at this angle. */
const CHECK = { sharpness: 3, angle: Math.acosh(39) };

/** As shares of 2^-bits: the most that the noise of one move may add to a result, and a bootstrap's bend. */
const SHARES = { noise: 0.4, bend: 0.16 };
/** A sine bends a row whose sum is at this angle so that no probability moves by more than angle² over this. */
const BEND_DIVISOR = 50;
/** Of p · (1 − p) · √2 at a tie: what noise in two scores moves a probability by. */
const TIE = 0.35;
/** The noise of the exponential, in roundings. */
const EXPONENTIAL_ROUNDINGS = 5;
/** Wide sums have their top here, since s · (4 − s) has too. */
const TOP = 4;
const GAPS = Array.from({ length: 17 }, (_, gap) => gap);

/** The ratio of sums that one level of a division leaves. */
const ratioAfter = (ratio: number): number => (1 + ratio) ** 2 / (4 * ratio);

/** The widest that it brings within `ratio`. */
export const ratioBefore = (ratio: number): number => 2 * ratio - 1 + 2 * Math.sqrt(ratio * (ratio - 1));

/** Few different amplitudes keep the bootstrap's first matrices few. */
const roundedUp = (amplitude: number): number => 2 ** (Math.ceil(2 * Math.log2(amplitude)) / 2);

export class OneTrackFit {
  /** Of the exponential, and of the last division. */
  readonly tolerance: number;
  readonly lastRatio: number;
  private readonly dim: number;
  private readonly angle: number;
  /** The standard deviation that the noise of one move may leave in a result. */
  private readonly allowance: number;
  private readonly tail: number;
  /** Over the amplitude. All copies have the same. */
  private readonly sharedPrimeNoise: number;
  private readonly exposures = new Map<number, number>();

  constructor(
    private readonly params: Params,
    private readonly request: PeakedRequest,
  ) {
    const error = 2 ** -request.bits;
    this.tolerance = error * Math.SQRT1_2;
    this.lastRatio = (1 + this.tolerance) / (1 - this.tolerance);
    this.dim = dimOf(request);
    this.angle = Math.sqrt(BEND_DIVISOR * SHARES.bend * error);
    this.tail = tailOf(10 * request.lanes);
    this.allowance = (SHARES.noise * error) / this.tail;
    const slots = sharedSize(params, request.period, request.fewSizes);
    const widest = { slots, level: 1, scale: params.scale, amplitude: roundedUp(TOP / this.angle), sharesPrime: true };
    // A row's root mean square is at most its sum over the root of its length.
    this.sharedPrimeNoise = (sharedPrimeError(params, widest, params.scale) * this.angle) / Math.sqrt(this.dim);
  }

  widestDivided(growth: number): number {
    return (TOP * this.allowance) / this.divisionNoise(growth);
  }

  widestRefreshed(growth: number, refresh: Refresh): number {
    return (this.angle * this.allowance) / this.refreshNoise(growth, refresh);
  }

  /** Undefined if it has too few bits, or would normalize a row that is too low for its exponential. */
  planOf(start: Start, inputLevel: number, drafts: readonly Draft[]): OneTrackPlan | undefined {
    const { bits, peak } = this.request;
    const ratios = this.ratiosOf(start, drafts);
    const last = ratios.at(-1)![0];
    const residual = (last - 1) / (last + 1);
    const moves: Move[] = [];
    /** The top of the sums, from the result backward. */
    let top = 1 + residual;
    let growth = 1;
    let variance = 0;
    let bend = 0;
    /** The logarithm of the most that the factors raise a result by. */
    let lift = 0;
    for (const [index, draft] of [...drafts.entries()].reverse()) {
      const [ratio] = ratios[index];
      const { level } = draft;
      if (draft.kind === 'square') {
        moves.unshift(draft);
        top = Math.sqrt(top / this.gainAt(level + 1));
        growth *= 2;
      } else if (draft.kind === 'refresh') {
        const amplitude = roundedUp(top / this.angle);
        moves.unshift({ ...draft, amplitude });
        variance += ((this.refreshNoise(growth, draft) * amplitude * ratio) / top) ** 2;
        bend += (top / amplitude) ** 2 / BEND_DIVISOR;
      } else {
        const sums: number[] = [];
        for (const [i, own] of ratios[index].slice(1).reverse().entries()) {
          sums.unshift(2 * Math.sqrt(top / this.gainAt(level + i + 1) / ROUNDING_ROOM));
          top = sums[0] / (1 + 1 / own);
        }
        top /= ROOM;
        lift += growth * sums.reduce((total, sum) => total + Math.log(sum), 0);
        moves.unshift({ kind: 'divide', level, sums });
        variance += ((this.divisionNoise(growth) * ratio) / top) ** 2;
      }
    }
    // The squarings before the first division have taken their roots of the sum's top, and not of one value's.
    const first = 2 ** drafts.findIndex(({ kind }) => kind === 'divide');
    const gain = top / (this.dim * this.excessOf(start) ** first) ** (1 / first);
    const lowest = gain * Math.exp(-peak / start.growth);
    variance += ((TIE * start.growth * EXPONENTIAL_ROUNDINGS * this.unit) / lowest) ** 2;
    const noise = this.tail * Math.sqrt(variance);
    const atTie = residual / 2 + Math.hypot((start.exponential.error * start.growth) / 2, bend, noise);
    if (!(residual <= this.tolerance && atTie <= 2 ** -bits)) return undefined;
    if (lift + start.growth * Math.log(gain) > start.floor) return undefined;
    const exponential = start.exponential.coefficients.map((coefficient) => gain * coefficient);
    return { inputLevel, exponential, moves };
  }

  /**
   * Before each move, and after the last: the ratio of the sums. A division has, after that, those that each of its levels
   * allows for.
   */
  private ratiosOf(start: Start, drafts: readonly Draft[]): number[][] {
    const first = drafts.findIndex(({ kind }) => kind === 'divide');
    const spread = (Math.exp(this.request.peak / start.growth) * this.excessOf(start)) ** (2 ** first);
    let ratio = this.dim * spread;
    const ratios = drafts.map((draft, index) => {
      const own = [ratio];
      if (draft.kind === 'square' && index > first) ratio = this.dim * ratio ** 2;
      if (draft.kind !== 'divide') return own;
      ratio *= ROOM ** 2;
      for (let i = 0; i < draft.depth; i++) {
        own.push(ratio);
        ratio = ratioAfter(ratio) * ROUNDING_ROOM ** 2;
      }
      return own;
    });
    return [...ratios, [ratio]];
  }

  /** The exponential of the highest score that the check lets pass, over that at the top of the range. */
  private excessOf({ exponential, growth }: Start): number {
    const degree = 2 ** (polynomialDepth(exponential.coefficients.length - 1) + CHECK.sharpness);
    return Math.exp(((Math.cosh(CHECK.angle / degree) - 1) * this.request.width) / 2 / growth);
  }

  /** What a product whose operands stand at `level` is multiplied by, when it is read at the default scale. */
  private gainAt(level: number): number {
    return this.params.scale / primeAt(this.params, level);
  }

  private get unit(): number {
    return roundingNoise(this.params) / this.params.scale;
  }

  /** In a result, for a smallest sum of 1. The row is rounded, and so are its factors. */
  private divisionNoise(growth: number): number {
    return this.unit * (this.exposureAt(growth) / 2 + growth);
  }

  /**
   * The same for an amplitude of 1. A sum runs over neighbouring copies of a row, so their noise makes a rough division's
   * factor differ inside the row as well.
   */
  private refreshNoise(growth: number, refresh: Refresh): number {
    const { params, request, dim } = this;
    const exposure = this.exposureAt(growth);
    const inFactors = growth > 1 && request.period < params.slots ? (growth * Math.sqrt(dim)) / 2 : 0;
    const ofSine = (bootstrapError(params).typical * Math.hypot(exposure, inFactors)) / Math.sqrt(refresh.copies);
    return refresh.sharesPrime ? Math.hypot(ofSine, exposure * this.sharedPrimeNoise) : ofSine;
  }

  /** What noise in a row of sum 1 moves a probability by. Places that will vanish may still hold most of that sum. */
  private exposureAt(growth: number): number {
    const others = Math.max(0, this.dim - 2);
    const atGap = (gap: number): number =>
      (2 * TIE * growth * (2 + others * Math.exp(-gap / growth))) / (2 + others * Math.exp(-gap));
    if (!this.exposures.has(growth)) this.exposures.set(growth, Math.max(1, ...GAPS.map(atGap)));
    return this.exposures.get(growth)!;
  }
}
