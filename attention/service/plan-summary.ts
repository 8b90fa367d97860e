// What the plan for a shape will cost, from a dry run of its jobs.
import type { Target } from '../../he/evaluator.js';
import { distinctKeys, type KeyId } from '../../he/keys/key-id.js';
import { evaluationKeyBytes } from '../../he/keys/public-keys.js';
import type { Params } from '../../he/params.js';
import { packedSize } from '../../he/ring/limbs.js';
import { millisecondsOf } from '../../he/ring/work.js';
import { type DryRun } from '../../jobs/dry-run.js';
import { ciphertextCount } from '../softmax/packing.js';
import { bootstrapCount, type Plan } from '../softmax/plan.js';
import { dryRunTask } from '../softmax/programs.js';
import { groupLikeParts, type RequestPart } from './request.js';

export interface Prediction {
  /** On the worst value of the worst rows. */
  readonly bits: number;
  /** On one AVX-512 IFMA core, with the keys loaded. An estimate. */
  readonly seconds: number;
  readonly bootstraps: number;
  /** The worker's peak, keys included. */
  readonly memoryBytes: number;
  /** Evaluation keys as they are stored and sent. */
  readonly keyBytes: number;
  /** The encrypted scores as they are sent. */
  readonly inputBytes: number;
}

const sum = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

function keyBytesOf(params: Params, ids: readonly KeyId[]): number {
  return sum(ids.map((id) => evaluationKeyBytes(params, id)));
}

/** For one job of any circuit. */
export function predictionOf(params: Params, needs: DryRun, inputs: readonly Target[], bits: number): Prediction {
  const { keys, work, bootstraps } = needs;
  return {
    bits,
    seconds: millisecondsOf(params, work) / 1000,
    bootstraps,
    memoryBytes: sum(keys.map((id) => evaluationKeyBytes(params, id))) + work.peakBytes,
    keyBytes: keyBytesOf(params, keys),
    inputBytes: sum(inputs.map(({ level }) => packedSize(params, { limbs: level + 1, special: 0 }))),
  };
}

export function predict(params: Params, parts: readonly RequestPart[]): Prediction {
  const groups = groupLikeParts(parts).map((group) => ({ ...group, ...dryRunTask(params, group.part) }));
  const keys = distinctKeys(groups.flatMap((group) => group.keys));
  const total = (each: (group: (typeof groups)[number]) => number): number => sum(groups.map((g) => g.jobs * each(g)));
  const inputSize = ({ plan }: RequestPart): number => packedSize(params, { limbs: plan.inputLevel + 1, special: 0 });
  return {
    bits: Math.min(...groups.map(({ part }) => part.bits)),
    seconds: total(({ work }) => millisecondsOf(params, work)) / 1000,
    bootstraps: total(({ part }) => bootstrapCount(part.plan, ciphertextCount(params.slots, part.layout))),
    memoryBytes:
      sum(keys.map((id) => evaluationKeyBytes(params, id))) + Math.max(...groups.map((g) => g.work.peakBytes)),
    keyBytes: keyBytesOf(params, keys),
    inputBytes: total(({ part }) => part.ciphertexts.length * inputSize(part)),
  };
}

/** The paper's names for what the rounds between the first and the Newton step do. */
export function variantsOf({ rounds }: Plan): string[] {
  const names = rounds.slice(1).flatMap(({ carry, probe, newton }, before) => {
    const stride = probe + (carry ?? 0) - rounds[before].probe;
    if (stride === 0) return [];
    const carrying = probe > 0 ? 'version A' : 'square and normalize';
    const version = carry === undefined ? 'version B' : carrying;
    return [version, ...(stride > 1 ? ['fourth power'] : []), ...(newton ? ['Newton root'] : [])];
  });
  return names.length > 0 ? [...new Set(names)] : ['one normalization'];
}
