// The ways through the auxiliary track, from a sum to a factor at the level that later rounds ask for.
import { bootstrapInputLevel, highestBootstrapLevel } from '../../he/bootstrap/layout.js';
import { bootstrapCost, polynomialCost, slotSumCost, squaringsCost, switchCost } from './cost.js';
import type { Rows } from './problem.js';
import type { RootMethod } from './root-reach.js';
import { degreeAt } from './roots.js';

export interface RootChoice extends RootMethod {
  /** With that of the sum. */
  readonly cost: number;
  readonly sumLevel: number;
  readonly rootLevel: number;
}

/** What the choices depend on. */
export interface RootDemand {
  readonly probe: number;
  readonly factorLevel: number;
  /** The root multiplies the factor of the round before. */
  readonly accumulates: boolean;
  readonly newtonSteps: readonly number[];
}

/** Degree 2047, the longest polynomial that a stored plan can hold. */
const MAX_DEPTH = 11;
/** Empirical: a ciphertext's last square is not relinearized before the sum, so it costs this share of a key switch. */
const LAST_SQUARE_SWITCHES = 0.2;
/** sum · y, y², and their product. */
const NEWTON_PRODUCTS = 3;

export function sumCost({ params, lanes, ciphertexts }: Rows, sumLevel: number, probe: number): number {
  const squarings =
    squaringsCost(sumLevel + probe, Math.max(0, probe - 1)) + LAST_SQUARE_SWITCHES * switchCost(sumLevel);
  return ciphertexts * squarings + switchCost(sumLevel) + slotSumCost(params, sumLevel + 1, lanes);
}

/** The mean of a factor's replicas, which is part of each choice of `rootChoices`. */
export function meanCost({ params, lanes }: Rows, factorLevel: number): number {
  return slotSumCost(params, factorLevel + 1, lanes);
}

/** A root of degree 1, which costs no level. */
export function linearChoice(rows: Rows, level: number): RootChoice {
  const method = { probe: 0, depth: 0, newtonSteps: 0, refreshSum: false, refreshFactor: false };
  return { ...method, cost: sumCost(rows, level, 0), sumLevel: level, rootLevel: level };
}

/** Families of choices that differ in depth alone, the shallowest first. */
export function rootChoices(rows: Rows, demand: RootDemand): RootChoice[][] {
  const { params, lanes } = rows;
  const { probe, factorLevel, accumulates } = demand;
  const [low, high] = [bootstrapInputLevel(lanes), highestBootstrapLevel(params, lanes)];

  const family = (refreshFactor: boolean, newtonSteps: number, refreshSum: boolean): RootChoice[] => {
    const rootLevel = (refreshFactor ? low : factorLevel) + Number(accumulates);
    const choices: RootChoice[] = [];
    for (let depth = 2; depth <= MAX_DEPTH; depth++) {
      const start = rootLevel + 2 * newtonSteps + depth;
      if (start > (refreshSum ? high : params.maxLevel)) break;
      const sumLevel = refreshSum ? low : start;
      const cost =
        sumCost(rows, sumLevel, probe) +
        (refreshSum ? bootstrapCost(params, start, lanes) : 0) +
        polynomialCost(start - depth, degreeAt(depth)) +
        (NEWTON_PRODUCTS * newtonSteps + Number(accumulates)) * switchCost(rootLevel + newtonSteps) +
        (refreshFactor ? bootstrapCost(params, factorLevel, lanes) : 0) +
        meanCost(rows, factorLevel);
      choices.push({ probe, depth, newtonSteps, refreshSum, refreshFactor, cost, sumLevel, rootLevel });
    }
    return choices;
  };
  return (factorLevel <= high ? [false, true] : [false]).flatMap((refreshFactor) =>
    (probe > 1 ? [0] : demand.newtonSteps).flatMap((steps) =>
      (steps === 0 ? [false, true] : [false]).map((refreshSum) => family(refreshFactor, steps, refreshSum)),
    ),
  );
}
