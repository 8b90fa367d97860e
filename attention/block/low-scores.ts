// Scores that have used up their levels, or stand at the plan's level with another scale. They are bootstrapped first,
// which leaves fewer levels than a fresh ciphertext has, so their softmax has a plan of its own.
import { bootstrapInputLevel, highestBootstrapLevel } from '../../he/bootstrap/layout.js';
import { REFRESH_DEPTH } from '../../he/bootstrap/refresh.js';
import { belowHighestTier } from '../../he/bootstrap/shared-keys.js';
import type { Target } from '../../he/evaluator.js';
import type { KeyId } from '../../he/keys/key-id.js';
import type { Params } from '../../he/params.js';
import { CiphermaxError } from '../../support/errors.js';
import { warn, type Listeners } from '../../support/progress.js';
import { planner } from '../planner/background.js';
import type { Planned } from '../planner/planner.js';
import { accuracyWarning } from '../service/request.js';
import { dryRunTask, type SoftmaxTask } from '../softmax/programs.js';
import { partOf, requestOf, type SoftmaxPlan } from './softmax-plan.js';

/** The rescaling that made them errs by 2^13.4, which leaves scores at this scale 16 bits. */
const LEAST_SCALE = 2 ** 30;
/** What the planner aims at by default. */
const ENOUGH_BITS = 19;

const cannotPlan = (error: unknown): boolean => error instanceof CiphermaxError && error.code === 'CANNOT_PLAN';

/** `chain` says how high the bootstrap may start. */
function planAfterRefresh(plan: SoftmaxPlan, params: Params, chain: Params, signal?: AbortSignal): Promise<Planned> {
  // The refreshed scores keep their scale, and take a level to reach the circuit's.
  const highestInput = highestBootstrapLevel(chain, params.slots) - REFRESH_DEPTH - 1;
  return planner.plan(params, partOf(plan, params).layout, { ...requestOf(plan), highestInput }, signal);
}

/** The highest tier of keys is left alone, unless accuracy would suffer. */
async function planWithFewKeys(plan: SoftmaxPlan, params: Params, signal?: AbortSignal): Promise<Planned> {
  try {
    const planned = await planAfterRefresh(plan, params, belowHighestTier(params), signal);
    if (planned.bits >= Math.min(ENOUGH_BITS, plan.predicted.bits)) return planned;
  } catch (error) {
    if (!cannotPlan(error)) throw error;
  }
  return planAfterRefresh(plan, params, params, signal);
}

function taskAt(plan: SoftmaxPlan, params: Params, planned: Planned, target: Target): SoftmaxTask {
  const { layout } = partOf(plan, params);
  const program = { name: 'softmax', plan: planned.plan, center: plan.filler, refresh: true } as const;
  return { program, layout, ciphertexts: Array<Target>(plan.ciphertexts).fill(target) };
}

/** For scores that the plan's own circuit cannot take. */
export async function refreshingTask(
  plan: SoftmaxPlan,
  params: Params,
  { level, scale }: Target,
  { signal, onProgress }: Listeners,
): Promise<SoftmaxTask> {
  const { input } = plan;
  const lowest = bootstrapInputLevel(params.slots);
  if (level >= lowest && scale >= LEAST_SCALE && scale < 2 ** 61) {
    const planned = await planWithFewKeys(plan, params, signal);
    const warning = accuracyWarning(requestOf(plan), [planned]);
    if (warning) warn(warning, onProgress);
    return taskAt(plan, params, planned, { level, scale });
  }
  throw new CiphermaxError(
    'BAD_ARGUMENT',
    `The scores are at level ${level} and scale ${scale}. This plan takes them at level ${input.level} and scale ` +
      `${input.scale}, or at a higher level and a scale up to 2^60. It refreshes others, at any level down to ` +
      `${lowest}, with a scale from 2^30 to 2^60. Leave them that many levels, or encrypt them at \`plan.input\`.`,
  );
}

/** The same at every low level. There are none if no circuit fits after a bootstrap, which `softmax` then says. */
export async function refreshingKeys(
  plan: SoftmaxPlan,
  params: Params,
  signal?: AbortSignal,
): Promise<readonly KeyId[]> {
  const level = bootstrapInputLevel(params.slots);
  if (plan.input.level <= level) return [];
  try {
    const task = taskAt(plan, params, await planWithFewKeys(plan, params, signal), { level, scale: params.scale });
    return dryRunTask(params, task, plan.ciphertexts).keys;
  } catch (error) {
    if (cannotPlan(error)) return [];
    throw error;
  }
}
