// What a further token will cost, from dry runs.
import { distinctKeys } from '../../he/keys/key-id.js';
import { evaluationKeyBytes } from '../../he/keys/public-keys.js';
import { DEFAULT_MATRIX_BUDGET } from '../../he/linear/matrix-cache.js';
import type { Params } from '../../he/params.js';
import { packedSize } from '../../he/ring/limbs.js';
import { cacheLayout, ciphertextsOf, logSlotsOf } from '../../tensor/packing/layout.js';
import type { ModelConfig } from '../files/config.js';
import type { ClientModel } from '../run/conversation.js';
import { NO_GAP } from '../blocks/positions.js';
import { usualOutput } from '../run/encoder/encoder.js';
import { paddedLength } from '../run/encoder/runs.js';
import { encoderStageOf } from './encoder-stages.js';
import { CACHE_LEVEL } from './levels.js';
import { planOf, planStage, type StagePlan } from './stage-plan.js';

export interface CostPrediction {
  /** An estimate, on one core with AVX-512 IFMA. */
  readonly seconds: number;
  readonly bootstraps: number;
  /** Evaluation keys as they are stored. A prompt needs some more. */
  readonly keyBytes: number;
  /** Of a client and its worker together. */
  readonly memoryBytes: number;
}

const sum = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

/** A client holds each layer's keys and values, of two polynomials each. */
export function cacheBytes(params: Params, { layers, heads, headDim }: ModelConfig, tokens: number): number {
  if (tokens === 0) return 0;
  const logSlots = logSlotsOf(params);
  const { length } = ciphertextsOf(logSlots, cacheLayout(logSlots, [tokens, heads, headDim]));
  return 4 * layers * length * packedSize(params, { limbs: CACHE_LEVEL + 1, special: 0 });
}

/** For each degree of the ring: `predictCost` gives one small layer 2.7 GB of keys and temporaries at N = 2^16. */
const LEAST_BYTES_PER_DEGREE = 2.7e9 / 2 ** 16;

/** A lower estimate of `memoryBytes` that takes no planning, to refuse a model at once. */
export function leastMemory(params: Params, config: ModelConfig, tokens: number): number {
  return LEAST_BYTES_PER_DEGREE * params.degree + cacheBytes(params, config, tokens);
}

/** For the token that fills a context. */
export function predictCost(
  params: Params,
  { config, ranges }: Pick<ClientModel, 'config' | 'ranges'>,
  context: number,
): CostPrediction {
  const step = { model: '', prefix: [], past: Math.max(1, context - 1), tokens: 1, gaps: NO_GAP };
  const plans: StagePlan[] = [];
  for (let stage = 0; stage <= config.layers; stage++) {
    plans.push(planStage(params, { digest: '', config, ranges }, step, stage, plans.at(-1)?.output));
  }
  return costOfStages(params, config, plans, context);
}

/** Of running these, with a cache of `context` tokens. */
export function costOfStages(
  params: Params,
  config: ModelConfig,
  plans: readonly StagePlan[],
  context: number,
): CostPrediction {
  const keys = distinctKeys(plans.flatMap((plan) => plan.keys));
  const matrixBytes = Math.min(
    DEFAULT_MATRIX_BUDGET,
    sum([...new Map(plans.flatMap((plan) => [...plan.matrixBytes])).values()]),
  );
  const working = Math.max(...plans.map(({ peakBytes }) => peakBytes));
  return {
    seconds: sum(plans.map(({ seconds }) => seconds)),
    bootstraps: sum(plans.map(({ bootstraps }) => bootstraps)),
    keyBytes: sum(keys.map((id) => evaluationKeyBytes(params, id))),
    memoryBytes:
      sum(keys.map((id) => evaluationKeyBytes(params, id))) +
      matrixBytes +
      working +
      cacheBytes(params, config, context),
  };
}

/** The stages of one text of an encoder. */
export function planText(
  params: Params,
  { config, ranges, steep }: Pick<ClientModel, 'config' | 'ranges' | 'steep'>,
  length: number,
): StagePlan[] {
  const run = { ...usualOutput(config), tokens: paddedLength(length), sequences: 1 };
  const plans: StagePlan[] = [];
  for (let stage = 0; stage <= config.layers; stage++) {
    const input = { stage, state: plans.at(-1)?.output };
    plans.push(planOf(params, encoderStageOf(params, { digest: '', config, ranges, steep }, run, input)));
  }
  return plans;
}

export function predictText(
  params: Params,
  model: Pick<ClientModel, 'config' | 'ranges'>,
  length: number,
): CostPrediction {
  return costOfStages(params, model.config, planText(params, model, length), 0);
}
