// Joins a circuit's checks into the few ciphertexts that the key holder decrypts.
import type { Stack, CircuitEvaluator } from '../../he/evaluator.js';
import { polynomialDepth } from '../../he/polynomial/chebyshev.js';
import { ciphertextsOf, maskOf } from '../packing/layout.js';
import {
  intervalPooling,
  SHARPEST_POOLING,
  sizePooling,
  SQUARINGS_AFTER_GIANT,
  type CheckKind,
  type Checks,
  type CheckPooling,
} from './checks.js';
import { steepLevel } from './steep-checks.js';
import { LARGEST_SCALED, type PlacedStep, type SoftmaxPlan, type TensorCircuit } from './step.js';

/** An alarm's scale puts the `room` of its checks here. */
export const THRESHOLD = 1.25;

type SoftmaxStep = PlacedStep & { kind: 'softmax' };

/** With eight times the exponential's degree, the check lets its error grow by an eighth at most. */
const SCORE_SHARPNESS = 3;

/** Two more take a check from 20, at which sixteen together ring, past the gap of steep checks. */
const STEEP_SHARPNESS = SCORE_SHARPNESS + 2;

const exponentialDepth = ({ plan }: { readonly plan?: SoftmaxPlan }): number =>
  polynomialDepth(plan!.exponential.length - 1);

/** The levels that the whole check on the scores takes beyond the exponential's. */
export const scoreCheckLevels = (steep?: boolean): number =>
  (steep ? steepLevel(STEEP_SHARPNESS) : SCORE_SHARPNESS + 1) + 1;

/** The level at which a softmax reads its scores. A steep check may need more than the plan does. */
export function scoreLevel(plan: SoftmaxPlan, steep?: boolean): number {
  return Math.max(plan.inputLevel, steep ? exponentialDepth({ plan }) + scoreCheckLevels(steep) : 0);
}

/** Of the check on the scores, which takes one more level to map them and ends at level 1. */
export function scoreSquarings(step: SoftmaxStep): number {
  if (step.steep) return exponentialDepth(step) + STEEP_SHARPNESS;
  return Math.min(exponentialDepth(step) + SCORE_SHARPNESS, step.plan!.inputLevel - 2);
}

/** Only probabilities are at a larger scale, and their own check bounds them. */
export const checksSize = ({ scale, bound }: PlacedStep): boolean => scale * bound <= 2 * LARGEST_SCALED;

function poolingOf(step: PlacedStep, kind: CheckKind): CheckPooling {
  // The other styles' sines bend sooner.
  if (kind === 'size') return sizePooling(step.refresh !== undefined && step.refreshStyle !== undefined);
  if (step.kind === 'polynomial') {
    return intervalPooling(polynomialDepth(step.coefficients.length - 1) - 1 + SQUARINGS_AFTER_GIANT);
  }
  // Where levels are short, fewer checks join.
  const sharpness = scoreSquarings(step as SoftmaxStep) - exponentialDepth(step as SoftmaxStep);
  return intervalPooling(SHARPEST_POOLING - SCORE_SHARPNESS + sharpness);
}

/** At most: a ciphertext that is all zero may be absent. */
function countChecks(logSlots: number, step: PlacedStep): Record<CheckKind, number> {
  const checked = step.kind === 'polynomial' || step.kind === 'softmax';
  const refreshed = step.refresh !== undefined && checksSize(step);
  if (!checked && !refreshed) return { interval: 0, size: 0 };
  const numbers = ciphertextsOf(logSlots, step.layout);
  const rowSums =
    step.kind === 'softmax' ? new Set(numbers.map((n) => n & ~(maskOf(step.places) >> logSlots))).size : 0;
  return { interval: checked ? numbers.length : 0, size: rowSums + (refreshed ? numbers.length : 0) };
}

/** Checks of one kind and pooling, which are dealt out to as many alarms as they need. */
interface Pool extends CheckPooling {
  readonly label: string;
  readonly kind: CheckKind;
  /** The indices of the steps that they come from. */
  readonly steps: number[];
  checks: number;
}

/** In the order in which the circuit gets to them. */
function poolsOf(logSlots: number, { steps, alarms }: TensorCircuit): Pool[] {
  const pools = new Map<string, Pool>();
  for (const [index, step] of steps.entries()) {
    const counts = countChecks(logSlots, step);
    for (const kind of ['interval', 'size'] as const) {
      if (counts[kind] === 0) continue;
      const alike = { label: alarms === 'each' ? step.label : '', kind, ...poolingOf(step, kind) };
      const name = JSON.stringify(alike);
      const pool = pools.get(name) ?? { ...alike, steps: [], checks: 0 };
      pool.steps.push(index);
      pool.checks += counts[kind];
      pools.set(name, pool);
    }
  }
  return [...pools.values()];
}

const alarmCount = ({ checks, capacity }: Pool): number => Math.ceil(checks / capacity);

/** The label of each alarm. An operation may have several. */
export function alarmsOf(logSlots: number, circuit: TensorCircuit): string[] {
  return poolsOf(logSlots, circuit).flatMap((pool) => Array<string>(alarmCount(pool)).fill(pool.label));
}

/** `checks` has those of each step. The alarms are in the order of `alarmsOf`. */
export function joinChecks<C extends Stack>(
  ev: CircuitEvaluator<C>,
  logSlots: number,
  circuit: TensorCircuit,
  checks: readonly (readonly Checks<C>[])[],
): C[] {
  return poolsOf(logSlots, circuit).flatMap((pool) => {
    const all = pool.steps.flatMap((step) => checks[step].flatMap((own) => own[pool.kind] ?? []));
    const count = alarmCount(pool);
    return Array.from({ length: count }, (_, alarm) => {
      // Absent ciphertexts may leave too few checks to go round.
      const dealt = all.filter((_, i) => i % count === alarm % all.length);
      const sum = ev.sum({ terms: dealt.map((check) => [check, 1] as const) }, dealt[0]);
      return { ...sum, scale: (sum.scale * dealt.length * pool.room) / THRESHOLD };
    });
  });
}
