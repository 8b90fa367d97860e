// A beam search for cheap rounds. It runs from the result backward, since both the levels that a round needs and the
// roughness that it may leave follow from the rounds after it.
//
// A partial outline (`Suffix`) is the last few rounds. It asks the round before it for a base and a factor at certain
// levels, and for row sums within a `spread`: the logarithm of the largest over the smallest. Suffixes are kept in cells,
// by the squarings that they cover and by the `probe` of the round before (the squarings made only for its sum). The
// best few of a cell are extended by one round, in each way that the style allows. outlines.ts completes them.
import { bootstrapInputLevel, highestBootstrapLevel } from '../../he/bootstrap/layout.js';
import { REFRESH_DEPTH } from '../../he/bootstrap/refresh.js';
import { mostPromising, type Suffix } from './beam.js';
import { bootstrapCost, squaringsCost, switchCost } from './cost.js';
import type { Frame } from './problem.js';
import type { RootReach } from './root-reach.js';
import { linearChoice, meanCost, rootChoices, type RootChoice } from './root-choices.js';
import { mayWait } from './shortcuts.js';

/** Which rounds an outline may have. circuit.ts names the versions. */
export interface Style {
  readonly accumulate: boolean;
  readonly normalizeFirst: boolean;
  readonly squareFirst: 'never' | 'last' | 'any';
  /** Squarings from one sum to the next. */
  readonly strides: readonly number[];
  readonly newtonSteps: readonly number[];
  readonly refreshBase: boolean;
  /** How many suffixes each cell keeps, if not the usual number. */
  readonly beam?: number;
}

/** A round that may be the first, with those after it. */
export interface Opening {
  readonly after: Suffix;
  readonly root: RootChoice;
  readonly reach: number;
  readonly remaining: number;
}

/** Rounds after the last squaring, which only correct the sum. */
const MAX_FINAL_ROUNDS = 4;

/** Radices that pack small numbers into the key of a map. The chain has fewer levels, and no range as many squarings. */
const PROBES = 32;
const LEVELS = 64;

/** The level from which factor · base is bootstrapped, and the cost of that product and its bootstrap to each level. */
function productRefreshOf({ params, ciphertexts }: Frame, period: number): { level: number; costs: number[] } {
  const level = bootstrapInputLevel(period);
  const length = highestBootstrapLevel(params, period) + 1;
  const each = (to: number): number => bootstrapCost(params, to, period, ciphertexts) / ciphertexts;
  return { level, costs: Array.from({ length }, (_, to) => switchCost(level + 1) + each(to)) };
}

class Search {
  private productRefresh?: ReturnType<typeof productRefreshOf>;
  readonly openings: Opening[] = [];
  private readonly cells: (Map<number, Suffix> | undefined)[] = [];
  private readonly choices = new Map<number, RootChoice[][]>();
  /** From which the base is bootstrapped. */
  private readonly refreshLevel: number;
  /** The cost of bootstrapping the base to each level, where the style and the chain allow it. */
  private readonly refreshCosts: number[];

  constructor(
    private readonly frame: Frame,
    private readonly reach: RootReach,
    private readonly style: Style,
    private readonly tolerance: number,
  ) {
    const { params, ciphertexts } = frame;
    this.refreshLevel = bootstrapInputLevel(params.slots);
    const length = style.refreshBase ? highestBootstrapLevel(params, params.slots) - REFRESH_DEPTH + 1 : 0;
    this.refreshCosts = Array.from(
      { length },
      (_, level) => (2 * bootstrapCost(params, level + REFRESH_DEPTH, params.slots, ciphertexts)) / ciphertexts,
    );
  }

  run(): void {
    const level = this.frame.levelsLeft + 1;
    this.offer(0, 0, { cost: 0, baseLevel: level, factorLevel: level, spread: 2 * this.tolerance });
    // Rounds that square nothing lead back to the same cell.
    for (let pass = 0; pass < MAX_FINAL_ROUNDS; pass++) this.extendCell(0, 0);
    for (let remaining = 0; remaining <= this.frame.maxSquarings; remaining++) {
      for (let probe = remaining === 0 ? 1 : 0; remaining + probe <= this.frame.maxSquarings; probe++) {
        this.extendCell(remaining, probe);
      }
    }
  }

  private offer(remaining: number, probe: number, suffix: Suffix): void {
    if (Math.max(suffix.baseLevel + 2, suffix.factorLevel) >= this.frame.params.maxLevel) return;
    if (suffix.baseLevel >= (this.frame.highestInput ?? Infinity)) return;
    const cell = (this.cells[remaining * PROBES + probe] ??= new Map());
    // Spreads within a factor of √2 count as one.
    const name = (Math.round(2 * Math.log2(suffix.spread)) * LEVELS + suffix.baseLevel) * LEVELS + suffix.factorLevel;
    if (suffix.cost < (cell.get(name)?.cost ?? Infinity)) cell.set(name, suffix);
  }

  private takeBest(remaining: number, probe: number): Suffix[] {
    const cell = [...(this.cells[remaining * PROBES + probe]?.values() ?? [])];
    this.cells[remaining * PROBES + probe] = undefined;
    return mostPromising(this.frame, cell, remaining, this.frame.maxSquarings - remaining, this.style.beam);
  }

  private extendCell(remaining: number, probe: number): void {
    const { style } = this;
    const squareFirst = style.squareFirst === 'any' || (style.squareFirst === 'last' && remaining === 0);
    const carrying = style.strides.filter((s) => (probe === 0 ? squareFirst : probe === s && style.normalizeFirst));
    const accumulating = style.strides.filter((stride) => style.accumulate && stride <= probe);
    const final = remaining === 0 && probe === 0;
    for (const after of this.takeBest(remaining, probe)) {
      // A root of degree 1 leaves the scale a little off, which only another such root can bear.
      if (final && (after.step?.root.depth ?? 0) === 0) {
        const root = linearChoice(this.frame, after.factorLevel);
        this.carry(after, root, this.reach.of(root, after.spread, false), 0, 0);
      }
      this.forEachChoice(after, probe, false, (root, reach) => {
        this.open(after, root, reach, remaining);
        if (final) this.carry(after, root, reach, 0, 0);
        for (const stride of carrying) this.carry(after, root, reach, remaining, stride);
      });
      if (accumulating.length === 0) continue;
      this.forEachChoice(after, probe, true, (root, reach) => {
        for (const stride of accumulating) this.accumulate(after, root, reach, remaining, stride);
      });
    }
  }

  /** Visits each choice that reaches further than the shallower ones of its family. */
  private forEachChoice(
    { factorLevel, spread, step }: Suffix,
    probe: number,
    accumulates: boolean,
    visit: (root: RootChoice, reach: number) => void,
  ): void {
    const name = (factorLevel * PROBES + probe) * 2 + Number(accumulates);
    if (!this.choices.has(name)) {
      const { newtonSteps } = this.style;
      this.choices.set(name, rootChoices(this.frame, { probe, factorLevel, accumulates, newtonSteps }));
    }
    const average = meanCost(this.frame, factorLevel);
    for (const family of this.choices.get(name)!) {
      let reached = 0;
      for (const root of family) {
        const reach = this.reach.of(root, spread, accumulates);
        if (reach <= reached) continue;
        reached = reach;
        const waits = mayWait(root.refreshSum || root.refreshFactor, step);
        visit(waits ? { ...root, cost: root.cost - average } : root, reach);
      }
    }
  }

  /** If Σy lies within a spread F, then Σy^s lies within F^s · n^(s−1). */
  private spreadBefore(reach: number, stride: number): number {
    return (reach - (2 ** stride - 1) * Math.log(this.frame.dim)) / 2 ** stride;
  }

  /** Puts a round that keeps the base in front. Its sum comes `stride` squarings after the one before. */
  private accumulate(after: Suffix, root: RootChoice, reach: number, remaining: number, stride: number): void {
    const spread = this.spreadBefore(reach, stride);
    if (spread <= 0) return;
    const level = root.sumLevel + root.probe;
    // Before one squaring, the factor can nearly always be taken out of the sum.
    const products = Math.min(this.frame.ciphertexts, root.probe === 1 ? 2 : Infinity);
    this.offer(remaining + stride, root.probe - stride, {
      step: { after, root, remaining, level, carry: undefined, refreshBase: undefined },
      cost: after.cost + root.cost + products * switchCost(level + 1),
      baseLevel: Math.max(after.baseLevel, level + 1),
      factorLevel: Math.max(root.rootLevel, level + 1),
      spread,
    });
  }

  /** Puts a round that makes a new base in front, for each probe that the round before it may have. */
  private carry(after: Suffix, root: RootChoice, reach: number, remaining: number, stride: number): void {
    const { ciphertexts, period } = this.frame;
    const spread = this.spreadBefore(reach, stride);
    if (spread <= 0) return;
    const needed = Math.max(after.baseLevel, root.sumLevel + root.probe);
    const inputLevel = this.refreshLevel;
    const mostBefore = Math.min(this.frame.maxSquarings - remaining - stride, this.style.accumulate ? Infinity : 2);
    for (const refreshBase of needed >= inputLevel && needed < this.refreshCosts.length
      ? [undefined, needed]
      : [undefined]) {
      for (let before = 0; before <= mostBefore; before++) {
        const carry = before + stride - root.probe;
        const level = (refreshBase ? inputLevel : needed) + carry;
        const wide = squaringsCost(level + 1, carry + 1) + (refreshBase ? this.refreshCosts[needed] : 0);
        this.offer(remaining + stride, before, {
          step: { after, root, remaining, level, carry, refreshBase },
          cost: after.cost + root.cost + ciphertexts * wide,
          baseLevel: level + 1,
          factorLevel: level + 1,
          spread,
        });
      }
    }
    if (period === undefined) return;
    // A rough result can bear one plain bootstrap of factor · base, which then serves both tracks.
    const { level, costs } = (this.productRefresh ??= productRefreshOf(this.frame, period));
    for (let before = 0; before <= mostBefore; before++) {
      const carry = before + stride - root.probe;
      const refreshProduct = needed + carry;
      if (refreshProduct <= level || refreshProduct >= costs.length) continue;
      const each = costs[refreshProduct] + squaringsCost(refreshProduct, carry);
      this.offer(remaining + stride, before, {
        step: { after, root, remaining, level, carry, refreshProduct },
        cost: after.cost + root.cost + ciphertexts * each,
        baseLevel: level + 1,
        factorLevel: level + 1,
        spread,
      });
    }
  }

  /** Keeps this round as a first one, if it reaches over the narrowest range that has as many squarings. */
  private open(after: Suffix, root: RootChoice, reach: number, remaining: number): void {
    const { maxSquarings, period } = this.frame;
    // Far below a peak the polynomial may be negative, so only its squares can be summed.
    if (period !== undefined && root.probe === 0) return;
    if (reach >= 2 ** (maxSquarings - 1 - remaining)) this.openings.push({ after, root, reach, remaining });
  }
}

/** Rounds in a style whose polynomials should leave an error of about `tolerance`. */
export function searchRounds(frame: Frame, reach: RootReach, style: Style, tolerance: number): Opening[] {
  const search = new Search(frame, reach, style, tolerance);
  search.run();
  return search.openings;
}
