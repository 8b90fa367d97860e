// A beam search for cheap outlines. It runs from the result backward, since both the levels that a round needs and the
// roughness that it may leave follow from the rounds after it.
import { bootstrapInputLevel, highestBootstrapLevel } from '../../he/bootstrap/layout.js';
import { REFRESH_DEPTH } from '../../he/bootstrap/refresh.js';
import { polynomialDepth } from '../../he/polynomial/chebyshev.js';
import { bootstrapCost, polynomialCost, slotSumCost, squaringsCost, switchCost } from './cost.js';
import type { Outline, Problem, RoundChoice } from './problem.js';
import { reachOf, type RootMethod } from './root-reach.js';
import { degreeAt, estimateExponentialError } from './roots.js';

/** Which rounds an outline may have. circuit.ts names the versions. */
export interface Style {
  readonly accumulate: boolean;
  readonly normalizeFirst: boolean;
  readonly squareFirst: 'never' | 'last' | 'any';
  /** Squarings from one sum to the next. */
  readonly strides: readonly number[];
  readonly newtonSteps: readonly number[];
  readonly refreshBase: boolean;
}

/** The rounds from some point to the end, and what they ask of the round before them. */
interface Suffix {
  readonly rounds: readonly RoundChoice[];
  readonly cost: number;
  readonly baseLevel: number;
  readonly factorLevel: number;
  readonly spread: number;
}

/** A way through the thin thread, from a sum at `sumLevel` to the factor that a suffix asks for. */
interface ThinChoice extends RootMethod {
  readonly cost: number;
  readonly sumLevel: number;
  readonly rootLevel: number;
  readonly reach: number;
}

const BEAM = 14;
const MAX_DEPTH = 11;
const MAX_FINAL_ROUNDS = 4;

class Search {
  readonly outlines: Outline[] = [];
  private readonly cells = new Map<number, Map<number, Suffix>>();
  private readonly logDim: number;
  private readonly maxSquarings: number;

  constructor(
    private readonly problem: Problem,
    private readonly style: Style,
    private readonly tolerance: number,
  ) {
    this.logDim = Math.log(problem.dim);
    this.maxSquarings = Math.ceil(Math.log2(problem.width));
  }

  run(): void {
    const level = this.problem.levelsLeft + 1;
    this.offer(0, 0, { rounds: [], cost: 0, baseLevel: level, factorLevel: level, spread: 2 * this.tolerance });
    // Rounds that square nothing lead back to the same cell.
    for (let pass = 0; pass < MAX_FINAL_ROUNDS; pass++) this.extendCell(0, 0);
    for (let remaining = 0; remaining <= this.maxSquarings; remaining++) {
      for (let probe = remaining === 0 ? 1 : 0; remaining + probe <= this.maxSquarings; probe++) {
        this.extendCell(remaining, probe);
      }
    }
  }

  private offer(remaining: number, probe: number, suffix: Suffix): void {
    const cell = this.cells.get(remaining * 32 + probe) ?? new Map<number, Suffix>();
    this.cells.set(remaining * 32 + probe, cell);
    const name = (Math.round(2 * Math.log2(suffix.spread)) * 64 + suffix.baseLevel) * 64 + suffix.factorLevel;
    if (suffix.cost < (cell.get(name)?.cost ?? Infinity)) cell.set(name, suffix);
  }

  /** The most promising suffixes of a cell: a level or a tight spread is priced at what it will cost earlier rounds. */
  private takeBest(remaining: number, probe: number): Suffix[] {
    const suffixes = [...(this.cells.get(remaining * 32 + probe)?.values() ?? [])];
    this.cells.delete(remaining * 32 + probe);
    const ahead = this.maxSquarings - remaining;
    const levelPrice = 1.5 * this.problem.ciphertexts * (6 + 2 * ahead) + 30 * ahead;
    const score = (s: Suffix): number =>
      s.cost + levelPrice * s.baseLevel + 50 * s.factorLevel - 25 * Math.log2(Math.min(s.spread, 2));
    const best: Suffix[] = [];
    for (const s of suffixes.sort((a, b) => score(a) - score(b))) {
      const beats = (other: Suffix): boolean =>
        other.cost <= s.cost &&
        other.baseLevel <= s.baseLevel &&
        other.factorLevel <= s.factorLevel &&
        other.spread >= s.spread;
      if (best.length < BEAM * (remaining === 0 ? 3 : 1) && !best.some(beats)) best.push(s);
    }
    return best;
  }

  private extendCell(remaining: number, probe: number): void {
    const { style } = this;
    const squareFirst = style.squareFirst === 'any' || (style.squareFirst === 'last' && remaining === 0);
    const final = remaining === 0 && probe === 0;
    for (const suffix of this.takeBest(remaining, probe)) {
      for (const thin of this.thinChoices(suffix, probe, false, final)) {
        if (thin.depth > 0) this.complete(suffix, thin, remaining);
        if (final) this.precede(suffix, thin, 0, 0, true);
        for (const stride of thin.depth > 0 ? style.strides : []) {
          const carries = probe === 0 ? squareFirst : probe === stride && style.normalizeFirst;
          if (carries) this.precede(suffix, thin, remaining, stride, true);
        }
      }
      for (const thin of style.accumulate && probe > 0 ? this.thinChoices(suffix, probe, true, false) : []) {
        for (const stride of style.strides) if (stride <= probe) this.precede(suffix, thin, remaining, stride, false);
      }
    }
  }

  private *thinChoices(suffix: Suffix, probe: number, accumulates: boolean, final: boolean): Generator<ThinChoice> {
    const { problem } = this;
    const { params, lanes } = problem;
    const [low, high] = [bootstrapInputLevel(lanes), highestBootstrapLevel(params, lanes)];
    // A root of degree 1 leaves the scale a little off, which only another such root can bear.
    if (final && suffix.rounds.every((round) => round.depth === 0)) {
      const method = { probe, depth: 0, newtonSteps: 0, refreshSum: false, refreshFactor: false };
      const level = suffix.factorLevel;
      yield {
        ...method,
        cost: 0,
        sumLevel: level,
        rootLevel: level,
        reach: reachOf(problem, method, suffix.spread, false),
      };
    }
    for (const refreshFactor of suffix.factorLevel <= high ? [false, true] : [false]) {
      const rootLevel = (refreshFactor ? low : suffix.factorLevel) + Number(accumulates);
      const fixedCost =
        slotSumCost(params, suffix.factorLevel + 1, lanes) +
        (refreshFactor ? bootstrapCost(params, suffix.factorLevel, lanes) : 0);
      for (const newtonSteps of probe > 1 ? [0] : this.style.newtonSteps) {
        for (const refreshSum of newtonSteps === 0 ? [false, true] : [false]) {
          for (let depth = 2, reached = 0; depth <= MAX_DEPTH; depth++) {
            const start = rootLevel + 2 * newtonSteps + depth;
            if (start > (refreshSum ? high : params.maxLevel)) break;
            const method = { probe, depth, newtonSteps, refreshSum, refreshFactor };
            const reach = reachOf(problem, method, suffix.spread, accumulates);
            if (reach <= reached) continue;
            reached = reach;
            const cost =
              fixedCost +
              polynomialCost(start - depth, degreeAt(depth)) +
              (3 * newtonSteps + Number(accumulates)) * switchCost(rootLevel + newtonSteps) +
              (refreshSum ? bootstrapCost(params, start, lanes) : 0);
            yield { ...method, cost, sumLevel: refreshSum ? low : start, rootLevel, reach };
          }
        }
      }
    }
  }

  private sumCost({ sumLevel, probe }: ThinChoice): number {
    const { params, lanes, ciphertexts } = this.problem;
    const squarings = squaringsCost(sumLevel + probe, Math.max(0, probe - 1)) + 0.2 * switchCost(sumLevel);
    return ciphertexts * squarings + switchCost(sumLevel) + slotSumCost(params, sumLevel + 1, lanes);
  }

  private roundOf(suffix: Suffix, thin: ThinChoice, remaining: number, level: number): RoundChoice {
    const { probe, depth, newtonSteps, refreshSum, sumLevel, rootLevel } = thin;
    const refreshFactor = thin.refreshFactor ? suffix.factorLevel : undefined;
    return { remaining, probe, depth, newtonSteps, refreshSum, sumLevel, rootLevel, level, refreshFactor };
  }

  /** Puts a round in front of the suffix, whose own sum comes `stride` squarings after the one before. */
  private precede(suffix: Suffix, thin: ThinChoice, remaining: number, stride: number, carries: boolean): void {
    const { params, ciphertexts } = this.problem;
    // If Σy lies within a spread F, then Σy^s lies within F^s · n^(s−1).
    const spread = (thin.reach - (2 ** stride - 1) * this.logDim) / 2 ** stride;
    if (spread <= 0) return;
    const probeLevel = thin.sumLevel + thin.probe;
    const push = (before: number, round: RoundChoice, cost: number, baseLevel: number, factorLevel: number): void => {
      if (Math.max(baseLevel + 2, factorLevel) >= params.maxLevel) return;
      const total = suffix.cost + thin.cost + this.sumCost(thin) + ciphertexts * (switchCost(round.level + 1) + cost);
      this.offer(remaining + stride, before, {
        rounds: [round, ...suffix.rounds],
        cost: total,
        baseLevel,
        factorLevel,
        spread,
      });
    };
    if (!carries) {
      const levels = [suffix.baseLevel, thin.rootLevel].map((level) => Math.max(level, probeLevel + 1));
      return push(thin.probe - stride, this.roundOf(suffix, thin, remaining, probeLevel), 0, levels[0], levels[1]);
    }

    const needed = Math.max(suffix.baseLevel, probeLevel);
    const refreshable = this.style.refreshBase && needed + REFRESH_DEPTH <= highestBootstrapLevel(params, params.slots);
    const mostBefore = this.style.accumulate ? this.maxSquarings - remaining - stride : 2;
    for (const refreshBase of refreshable ? [undefined, needed] : [undefined]) {
      const refreshCost = refreshBase ? bootstrapCost(params, needed + REFRESH_DEPTH, params.slots) : 0;
      for (let before = 0; before <= mostBefore; before++) {
        const carry = before + stride - thin.probe;
        const level = (refreshBase ? bootstrapInputLevel(params.slots) : needed) + carry;
        const round = { ...this.roundOf(suffix, thin, remaining, level), carry, refreshBase };
        push(before, round, squaringsCost(level, carry) + refreshCost, level + 1, level + 1);
      }
    }
  }

  /** Makes this round the first, if its root reaches over all that the exponential can give. */
  private complete(suffix: Suffix, choice: ThinChoice, remaining: number): void {
    const { params, width, ciphertexts, masked } = this.problem;
    if (choice.reach < width / 2 ** remaining) return;
    // The first sum is the one whose interval cannot be arranged, so mapping it takes a level.
    const thin = { ...choice, sumLevel: choice.sumLevel + (choice.refreshSum ? 0 : 1) };
    const level = Math.max(suffix.baseLevel, thin.sumLevel + thin.probe);
    const growth = 2 ** (remaining + thin.probe);
    let degree = 2;
    while (estimateExponentialError(width / 2 / growth, degree) * growth > this.tolerance) degree++;
    const inputLevel = level + Number(masked) + polynomialDepth(degree);
    // One level stays free, for scores that come at another scale.
    if (inputLevel >= params.maxLevel) return;
    const exponential = polynomialCost(level + Number(masked), degree) + 0.7 * switchCost(inputLevel);
    this.outlines.push({
      cost: suffix.cost + thin.cost + this.sumCost(thin) + ciphertexts * exponential,
      exponentialDegree: degree,
      inputLevel,
      rounds: [this.roundOf(suffix, thin, remaining, level), ...suffix.rounds],
    });
  }
}

/** Outlines in a style whose polynomials should leave an error of about `tolerance`. Noise is not yet counted. */
export function searchOutlines(problem: Problem, style: Style, tolerance: number): Outline[] {
  const search = new Search(problem, style, tolerance);
  search.run();
  return search.outlines;
}
