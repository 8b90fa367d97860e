// A job of a whole model: some consecutive stages of one step.
//
//   the job      the stream, then each layer's keys and values, unless its cache is empty or public so far
//   the result   the stream or the logits, then for each stage the ciphertexts of its keys and of its values that
//                changed, and its alarms
//
// The stream is the state, and after it a norm's factor if the next layer takes one.
import { z } from 'zod';
import type { Stack, CircuitEvaluator, Target } from '../../he/evaluator.js';
import { forgetValues } from '../../he/linear/plain-tensor.js';
import type { Params } from '../../he/params.js';
import type { Circuit, Inputs, Meter, Observer } from '../../jobs/program.js';
import { CiphermaxError } from '../../support/errors.js';
import { SAME_RELEASE } from '../../support/version.js';
import { runCircuit } from '../../tensor/circuit/run.js';
import { placementSchema } from '../../tensor/circuit/step.js';
import { cacheLayout, ciphertextsOf, logSlotsOf, scatter, span } from '../../tensor/packing/layout.js';
import { inputTargets } from '../../tensor/program/job.js';
import type { ModelConfig } from '../files/config.js';
import type { Stage } from '../compile/stages.js';

/** Both sides derive a job's circuit from its fields. Raise the version whenever they would derive another. */
export const DECODER_PROGRAM = { name: 'decoder', version: 3 } as const;
export const MAX_STEP_TOKENS = 64;
export const MAX_SEQUENCES = 64;
const MAX_ROWS = 2 ** 17;

const row = z.int().min(0).max(MAX_ROWS);

export const stepSchema = z.object({
  model: z.string().max(100),
  steep: z.boolean().optional(),
  /** The public tokens that every sequence starts with. Present in the first step after them. */
  prefix: z.array(z.int().min(0)).max(MAX_ROWS).readonly(),
  past: row,
  tokens: z.int().min(1).max(MAX_STEP_TOKENS),
  gaps: z
    .array(z.tuple([row, row]).readonly())
    .min(1)
    .max(MAX_SEQUENCES)
    .readonly(),
});

/** One step of generation: what its jobs have in common. */
export type ModelStep = z.infer<typeof stepSchema>;

/** Which stages a job has, of a decoder or an encoder, and their levels. */
export const stagesSchema = z.object({
  /** The first of them. The one after the last layer is the head. */
  first: row,
  placements: z.array(z.array(placementSchema.nullable()).max(1024)).min(1).max(1024),
});

export const jobSchema = stepSchema.extend({
  name: z.literal(DECODER_PROGRAM.name),
  version: z.literal(DECODER_PROGRAM.version),
  ...stagesSchema.shape,
});

export type ModelJob = z.infer<typeof jobSchema>;

/** `inputs` are the job's ciphertexts. A circuit must have run before the next is made. */
export type CircuitMaker<Job> = (params: Params, job: Job, inputs: readonly Target[], meter?: Meter) => Circuit;

/** Our own client makes no such job. */
export function misfit(problem: string): CiphermaxError {
  return new CiphermaxError('BAD_FILE', `This job does not fit its model: ${problem}. ${SAME_RELEASE}`);
}

/** Which of a cache's ciphertexts a step changes, by their place among them all. */
export function changedBy(
  params: Params,
  { heads, headDim }: ModelConfig,
  { past, tokens, gaps, prefix }: ModelStep,
): number[] {
  const logSlots = logSlotsOf(params);
  const layout = cacheLayout(logSlots, [past + tokens, gaps.length, heads, headDim]);
  const numberOf = (index: number): number => scatter(layout.bits[0], index) >> logSlots;
  const rows = prefix.length > 0 ? span(0, past + tokens) : span(past, tokens);
  const touched = new Set(rows.map(numberOf));
  const rowMask = numberOf(-1);
  return ciphertextsOf(logSlots, layout).flatMap((number, i) => (touched.has(number & rowMask) ? [i] : []));
}

/** The job's ciphertexts for each input of a stage beyond the stream. For `opens`, see step-form.ts. */
export function cacheTargets(params: Params, stage: Stage, opens: boolean): Target[][] {
  const caches = inputTargets(params, stage.circuit).slice(stage.stream.inputs);
  return opens ? caches.map((targets) => targets.slice(0, -1)) : caches;
}

/** A circuit that later jobs use must not keep all of a model's weights in memory. */
function forgetWeights({ circuit }: Stage): void {
  for (const step of circuit.steps)
    if (step.kind === 'matmul' && step.weights.tensor) forgetValues(step.weights.tensor);
}

export function circuitOfStages(
  params: Params,
  stages: readonly Stage[],
  changed: readonly number[],
  opens = false,
): Circuit {
  function run<C extends Stack>(ev: CircuitEvaluator<C>, inputs: Inputs<C>, observer: Observer): C[] {
    let next = 0;
    const take = ({ length }: readonly Target[]): C[] => {
      const taken = span(next, length).map((index) => inputs.load(index, index + 1));
      next += length;
      return taken;
    };
    const takeCache = (targets: readonly Target[]): C[] => {
      const cache = take(targets);
      return opens ? [...cache, ev.sum({ terms: [[cache[0], 0]] }, cache[0])] : cache;
    };
    /** The stream, the caches' changed ciphertexts, and the alarms. */
    const resultsOf = (stage: Stage, load: (input: number) => C[]): C[] => {
      const { outputs, alarms } = runCircuit(ev, stage.circuit, load, observer);
      forgetWeights(stage);
      const caches = outputs.splice(stage.stream.outputs);
      return [...outputs.flat(), ...caches.flatMap((cache) => changed.map((at) => cache[at])), ...alarms];
    };
    const runStage = (stage: Stage, stream: readonly C[]): C[] => {
      const sizes = inputTargets(params, stage.circuit).map(({ length }) => length);
      const caches = cacheTargets(params, stage, opens);
      if (stage.running && inputs.repeat) {
        const given = [...stream, ...caches.flatMap(takeCache)];
        checkInputs(params, stage, given);
        return inputs.repeat(stage, given, (all) => resultsOf(stage, (input) => cut(all, sizes, input)));
      }
      const first = stage.stream.inputs;
      return resultsOf(stage, (input) =>
        input < first ? cut(stream, sizes, input) : takeCache(caches[input - first]),
      );
    };

    let stream = inputTargets(params, stages[0].circuit).slice(0, stages[0].stream.inputs).flatMap(take);
    const rest = stages.flatMap((stage, i) => {
      observer.round(i + 1);
      const results = ev.scope(() => runStage(stage, stream), stream);
      stream = results.splice(0, handedBy(params, stage));
      return results;
    });
    return [...stream, ...rest];
  }
  return { rounds: stages.length, run };
}

/** How many of a stage's results are the stream or the logits. */
export function handedBy(params: Params, { circuit: { steps, outputs }, stream }: Stage): number {
  const layouts = outputs.slice(0, stream.outputs).map(({ step }) => steps[step].layout);
  return layouts.flatMap((layout) => ciphertextsOf(logSlotsOf(params), layout)).length;
}

/** One of the consecutive parts of these sizes. */
function cut<C>(all: readonly C[], sizes: readonly number[], part: number): C[] {
  const start = sizes.slice(0, part).reduce((a, b) => a + b, 0);
  return all.slice(start, start + sizes[part]);
}

/** A replay does not look at them. */
function checkInputs(params: Params, { circuit }: Stage, given: readonly Target[]): void {
  const due = inputTargets(params, circuit).flat();
  const fits = ({ level, scale }: Target, i: number): boolean => level === due[i].level && scale === due[i].scale;
  if (given.length !== due.length || !given.every(fits)) throw new RangeError('A stage has inputs at other levels.');
}
