// Which partial outlines the search goes on with.
import type { Frame } from './problem.js';
import type { RootChoice } from './root-choices.js';

/** A round, linked to those after it. */
export interface LinkedRound {
  readonly after: Suffix;
  readonly root: RootChoice;
  readonly remaining: number;
  readonly level: number;
  readonly carry?: number;
  readonly refreshBase?: number;
  readonly refreshProduct?: number;
}

/** The rounds from some point to the end, and what they ask of the round before them. */
export interface Suffix {
  readonly step?: LinkedRound;
  readonly cost: number;
  readonly baseLevel: number;
  readonly factorLevel: number;
  readonly spread: number;
}

// These are empirical, and trade the time of planning against the time of the plan. `ciphermax plan` shows both.

/** How many suffixes of a cell are extended. The cells after the last squaring get more, since every outline uses them. */
const BEAM = 14;
const FINAL_BEAMS = 3;
/** What a suffix's demands will cost the rounds before it, in the units of cost.ts. They only rank the beam. */
const PRICE = {
  /** One more level of the base adds a limb to each product of the main track, and lifts each bootstrap ahead. */
  limb: 1.5,
  exponentialProducts: 6,
  productsPerSquaring: 2,
  auxiliaryPerSquaring: 30,
  factorLevel: 50,
  /** For each halving of the spread. One above `looseSpread` is no easier to meet. */
  tighterSpread: 25,
  looseSpread: 2,
};

/**
 * With one ciphertext on each track, a level of either costs about what it adds to a bootstrap, and halving the spread
 * costs about a level of a root. These are empirical too.
 */
const SINGLE_PRICE = { level: 40, tighterSpread: 100, looseSpread: 4 };

const SINGLE_BEAM = 30;

const singleScore = ({ cost, baseLevel, factorLevel, spread }: Suffix): number =>
  cost +
  SINGLE_PRICE.level * (baseLevel + factorLevel) -
  SINGLE_PRICE.tighterSpread * Math.log2(Math.min(spread, SINGLE_PRICE.looseSpread));

const ranksAsSingle = ({ period, ciphertexts }: Frame): boolean => period !== undefined || ciphertexts === 1;

const dominates = (a: Suffix, b: Suffix): boolean =>
  a.cost <= b.cost && a.baseLevel <= b.baseLevel && a.factorLevel <= b.factorLevel && a.spread >= b.spread;

/** The most promising suffixes of a cell: a level or a tight spread is priced at what it will cost earlier rounds. */
export function mostPromising(
  frame: Frame,
  cell: readonly Suffix[],
  remaining: number,
  ahead: number,
  beam = ranksAsSingle(frame) ? SINGLE_BEAM : BEAM,
): Suffix[] {
  const products = PRICE.exponentialProducts + PRICE.productsPerSquaring * ahead;
  const levelPrice = PRICE.limb * frame.ciphertexts * products + PRICE.auxiliaryPerSquaring * ahead;
  const wideScore = ({ cost, baseLevel, factorLevel, spread }: Suffix): number =>
    cost +
    levelPrice * baseLevel +
    PRICE.factorLevel * factorLevel -
    PRICE.tighterSpread * Math.log2(Math.min(spread, PRICE.looseSpread));
  const scoreOf = ranksAsSingle(frame) ? singleScore : wideScore;
  const ranked = cell.map((suffix) => ({ suffix, score: scoreOf(suffix) })).sort((a, b) => a.score - b.score);
  const wanted = beam * (remaining === 0 ? FINAL_BEAMS : 1);
  const best: Suffix[] = [];
  for (const { suffix } of ranked) {
    if (best.some((kept) => dominates(kept, suffix))) continue;
    best.push(suffix);
    if (best.length === wanted) break;
  }
  return best;
}
