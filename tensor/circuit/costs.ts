// What each step needs and costs, for the placer. Costs are in the units of the softmax planner's cost model.
import { bootstrapCost, polynomialCost, switchCost } from '../../attention/planner/cost.js';
import { planOneTrack } from '../../attention/planner/one-track.js';
import { planPeaked, type PeakedRequest } from '../../attention/planner/peaked.js';
import { highestBootstrapLevel } from '../../he/bootstrap/layout.js';
import { REFRESH_DEPTH } from '../../he/bootstrap/refresh.js';
import { belowHighestTier, sharedSize } from '../../he/bootstrap/shared-keys.js';
import type { Params } from '../../he/params.js';
import { polynomialDepth } from '../../he/polynomial/chebyshev.js';
import { splitsOf } from '../../he/polynomial/parts.js';
import { ciphertextsOf, logSlotsOf, maskOf, periodOf, stagesOver } from '../packing/layout.js';
import { sizeOf } from '../shape.js';
import { scoreCheckLevels, scoreLevel } from './alarms.js';
import { refreshLevel } from './bootstrap.js';
import { SQUARINGS_AFTER_GIANT } from './checks.js';
import { diagonalDepths, diagonalSwitches } from './diagonals.js';
import { rowDepths, rowSwitches } from './row-diagonals.js';
import { linearSwitches } from './linear.js';
import { ERROR_LEVEL, steepLevel, steepSquarings, WAITING_LEVEL } from './steep-checks.js';
import type { SoftmaxPlan, Step } from './step.js';

/** One way to have a step's result at a level. */
export interface Option {
  readonly level: number;
  readonly inputLevel: number;
  readonly cost: number;
  readonly plan?: SoftmaxPlan;
  readonly bits?: number;
  /** See `Placement`. `inputLevel` is then that of the other input. */
  readonly joins?: 0 | 1;
}

export interface Costs {
  /** None if the result cannot stand that high. */
  at(level: number): readonly Option[];
  /** By how much each input may stand below `inputLevel`. */
  readonly spared: readonly number[];
  /** A bootstrap starts at `from`, and ends between `lowest` and `highest`. */
  readonly refresh?: Readonly<Record<'from' | 'lowest' | 'highest', number>> & { cost(level: number): number };
}

/**
 * In key switches: a stage of up to three hoisted rotations, and a product with a plaintext. Each split of a polynomial
 * takes some more to make its parts, and to join a factor to them.
 */
const SWITCHES = { stage: 1.25, diagonal: 0.05, parts: 2.5, split: 1.3 };
/**
 * By dry runs, products with weights cost this share of their count. Most of a token's share their baby steps, and a
 * large model's giant steps are not divided by P.
 */
const WEIGHT_SHARE = 0.6;
/** A polynomial's largest giant step stands a level above its result, and its check must end at level 1. */
const LOWEST_POLYNOMIAL = SQUARINGS_AFTER_GIANT;
/** A softmax that ends higher costs more than a bootstrap after it does, and each level tried is a plan to make. */
export const SOFTMAX_LEVELS: readonly number[] = [1, 2, 3, 4, 5];

/** No time, but the price of keys that nothing else needs: more than the bootstraps that they could save. */
const NEW_KEYS = 5000;
/** The same in a circuit that keeps to few keys. A long text would save many bootstraps by them, for 5 GB of memory. */
const LAST_RESORT = 1e7;
/** More than any circuit costs, so a softmax gives up a bit only where nothing else fits. */
const LOST_BIT = 1e9;

type SoftmaxStep = Extract<Step, { kind: 'softmax' }>;

/** What the planner is asked, for each group of ciphertexts that share their rows. */
export function softmaxRequestAt(params: Params, step: SoftmaxStep, level: number): PeakedRequest {
  const logSlots = logSlotsOf(params);
  const numbers = ciphertextsOf(logSlots, step.layout);
  const groups = new Set(numbers.map((number) => number & ~(maskOf(step.places) >> logSlots))).size;
  const period = periodOf(logSlots, step.layout.bits.flat());
  const { lanes, fewSizes, width, peak, bits } = step;
  return { lanes, period, fewSizes, ciphertexts: numbers.length / groups, width, peak, bits, level };
}

function softmaxAt(params: Params, step: SoftmaxStep, count: number, wanted: number): Option[] {
  const least = Math.max(wanted, step.steep ? ERROR_LEVEL : SOFTMAX_LEVELS[0]);
  const request = softmaxRequestAt(params, step, least);
  const groups = count / request.ciphertexts;
  for (let { bits } = step; bits >= (step.leastBits ?? step.bits); bits--) {
    const planned = [
      SOFTMAX_LEVELS.includes(least) && planPeaked(params, { ...request, bits }),
      step.transient && planOneTrack(params, { ...request, bits, checkLevel: scoreCheckLevels(step.steep) }),
    ].flatMap((found) => found || []);
    if (planned.length === 0) continue;
    return planned.map(({ plan, cost }) => ({
      level: least,
      inputLevel: scoreLevel(plan, step.steep),
      cost: groups * cost + LOST_BIT * (step.bits - bits),
      plan,
      ...(bits < step.bits && { bits }),
    }));
  }
  return [];
}

/** For each input, the polynomial whose parts a product may read. */
export type Joinable = readonly (Extract<Step, { kind: 'polynomial' }> | undefined)[];

/** The ways for a product to read the parts of a polynomial. It pays for making them too. */
function joiningOptions(logSlots: number, usual: Option, joinable: Joinable, products: number): Option[] {
  return ([0, 1] as const).flatMap((joins) => {
    const polynomial = joinable[joins];
    const splits = polynomial?.transient ? splitsOf(polynomial.coefficients.length - 1) : 0;
    if (splits === 0 || joinable[0] === joinable[1]) return [];
    const inputLevel = usual.inputLevel + splits;
    const making = SWITCHES.parts * ciphertextsOf(logSlots, polynomial!.layout).length;
    const cost = usual.cost + (making + SWITCHES.split * products) * splits * switchCost(inputLevel);
    return [{ ...usual, inputLevel, joins, cost }];
  });
}

function optionsOf(params: Params, step: Step, joinable: Joinable, count: number): Costs['at'] {
  const logSlots = logSlotsOf(params);
  const switches = (depth: number, number: number): Costs['at'] => {
    return (level) => [{ level, inputLevel: level + depth, cost: number * switchCost(level + depth) }];
  };
  switch (step.kind) {
    case 'input': {
      const { given } = step;
      if (given === undefined) return switches(0, count);
      return (level) => (level <= given ? [{ level: given, inputLevel: 0, cost: 0 }] : []);
    }
    case 'add':
      return switches(0, SWITCHES.diagonal * count);
    case 'sum':
    case 'product': {
      const stages = stagesOver(step.summed.filter((at) => at < logSlots)).length;
      const usual = switches(step.kind === 'product' ? 1 : 0, count * (1 + SWITCHES.stage * stages));
      if (step.kind === 'sum') return usual;
      const products = ciphertextsOf(logSlots, step.joint).length;
      return (level) =>
        usual(level).flatMap((option) => [option, ...joiningOptions(logSlots, option, joinable, products)]);
    }
    case 'move':
    case 'matmul': {
      const ofVector = step.kind === 'matmul' && sizeOf(step.from.shape.slice(0, -step.contracted)) === 1;
      const cheaper = ofVector || (step.kind === 'matmul' && step.complex);
      return switches(1, (cheaper ? WEIGHT_SHARE : 1) * linearSwitches(params, step, SWITCHES.stage));
    }
    case 'scores':
    case 'mix':
      return switches(Math.max(...diagonalDepths(logSlots, step)), diagonalSwitches(logSlots, step));
    case 'queries':
      return switches(Math.max(...rowDepths(step)), rowSwitches(step, count));
    case 'polynomial': {
      const degree = step.coefficients.length - 1;
      const lowest = step.steep ? steepLevel(steepSquarings(polynomialDepth(degree))) - 1 : LOWEST_POLYNOMIAL;
      return (wanted) => {
        const level = Math.max(wanted, lowest);
        return [{ level, inputLevel: level + polynomialDepth(degree), cost: count * polynomialCost(level, degree) }];
      };
    }
    case 'softmax':
      return (level) => softmaxAt(params, step, count, level);
  }
}

/** Of each input, where they differ. */
function unlikeDepths(logSlots: number, step: Step): number[] {
  if (step.kind === 'queries') return rowDepths(step);
  return step.kind === 'scores' || step.kind === 'mix' ? diagonalDepths(logSlots, step) : [];
}

export function costsOf(params: Params, step: Step, joinable: Joinable = []): Costs {
  const logSlots = logSlotsOf(params);
  const count = ciphertextsOf(logSlots, step.layout).length;
  const slots = sharedSize(params, periodOf(logSlots, step.layout.bits.flat()), step.fewSizes);
  const highestShared = highestBootstrapLevel(belowHighestTier(params), slots);
  const option = optionsOf(params, step, joinable, count);
  const depths = unlikeDepths(logSlots, step);
  const known = new Map<number, readonly Option[]>();
  const extra = step.refreshStyle === 'straight' ? REFRESH_DEPTH : 0;
  const newKeys = step.fewSizes ? LAST_RESORT : NEW_KEYS;
  const refresh = {
    from: refreshLevel(step, slots),
    lowest: step.steep ? WAITING_LEVEL : 0,
    highest: highestBootstrapLevel(params, slots) - extra,
    cost: (level: number): number =>
      bootstrapCost(params, level + extra, slots, count) + (level + extra > highestShared ? newKeys : 0),
  };
  return {
    at(level) {
      if (!known.has(level)) known.set(level, option(level));
      return known.get(level)!;
    },
    spared: depths.map((depth) => Math.max(...depths) - depth),
    refresh: step.refreshable ? refresh : undefined,
  };
}
