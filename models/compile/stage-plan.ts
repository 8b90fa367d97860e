// What a client must know of a stage before it sends it: its levels, its keys, and what goes in and comes out.
import type { Target } from '../../he/evaluator.js';
import type { KeyId } from '../../he/keys/key-id.js';
import type { Params } from '../../he/params.js';
import { millisecondsOf } from '../../he/ring/work.js';
import { dryRunSteps } from '../../jobs/dry-run.js';
import { UNOBSERVED } from '../../jobs/program.js';
import type { Placements } from '../../tensor/circuit/step.js';
import type { Layout } from '../../tensor/packing/layout.js';
import { inputTargets } from '../../tensor/program/job.js';
import { changedBy, circuitOfStages, handedBy, type ModelStep } from '../run/job.js';
import { prefixCache } from '../run/prefix.js';
import { stageOf, type CalibratedModel, type Stage } from './stages.js';

export interface StagePlan {
  readonly placements: Placements;
  readonly input: Target & { readonly layout: Layout };
  /** The inputs after that one. */
  readonly others: readonly StagePlan['input'][];
  readonly output: Target & { readonly layout: Layout };
  /** Of the result of a job with this stage alone. */
  readonly results: readonly Target[];
  /** How many of those are the stream or the logits. */
  readonly handed: number;
  /** Of each cache; none for the head. */
  readonly changed: readonly number[];
  readonly keys: readonly KeyId[];
  readonly bootstraps: number;
  /** An estimate, on one core. */
  readonly seconds: number;
  /** The keys aside. */
  readonly peakBytes: number;
  /** Of the encoded matrices that a worker would keep, by name. */
  readonly matrixBytes: ReadonlyMap<string, number>;
}

/** `state` is the output of the stage before. */
export function planStage(
  params: Params,
  model: CalibratedModel,
  step: ModelStep,
  index: number,
  state?: Target,
): StagePlan {
  const { config } = model;
  const stage = stageOf(params, model, step, { stage: index, state, prefix: prefixCache(config, step, index) });
  return planOf(params, stage, index < config.layers ? changedBy(params, config, step) : []);
}

export function planOf(params: Params, stage: Stage, changed: readonly number[] = []): StagePlan {
  const inputs = inputTargets(params, stage.circuit).flat();
  let results: Target[] = [];
  const { keys, bootstraps, work, matrixBytes } = dryRunSteps(params, (ev, stack) => {
    const load = (first: number): ReturnType<typeof stack> => stack(inputs[first], 1);
    const outputs = circuitOfStages(params, [stage], changed).run(ev, { stackSize: 1, load }, UNOBSERVED);
    results = outputs.map(({ level, scale }) => ({ level, scale }));
  });
  const [input, ...others] = stage.circuit.steps
    .filter(({ kind }) => kind === 'input')
    .map(({ level, scale, layout }) => ({ level, scale, layout }));
  const handed = handedBy(params, stage);
  return {
    ...{ placements: stage.circuit.placements, results, handed, changed, keys, bootstraps, matrixBytes },
    input,
    others,
    output: { ...stage.output, layout: stage.layout },
    seconds: millisecondsOf(params, work) / 1000,
    peakBytes: [...matrixBytes.values()].reduce((peak, bytes) => peak - bytes, work.peakBytes),
  };
}
