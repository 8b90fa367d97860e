// A job of a whole model: some consecutive stages of one step.
//
//   the job      the stream, then each layer's keys and values, unless its cache is empty or public so far
//   the result   the stream or the logits, then for each stage the ciphertexts of its keys and of its values that
//                changed, and its alarms
//
// The stream is the state, and after it a norm's factor if the next layer takes one.
import { z } from 'zod';
import type { Stack, CircuitEvaluator, Target } from '../../he/evaluator.js';
import type { Params } from '../../he/params.js';
import type { Circuit, Inputs, Observer } from '../../jobs/program.js';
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

export const jobSchema = stepSchema.extend({
  name: z.literal(DECODER_PROGRAM.name),
  version: z.literal(DECODER_PROGRAM.version),
  /** The first of its stages. The one after the last layer is the head. */
  first: row,
  placements: z.array(z.array(placementSchema.nullable()).max(1024)).min(1).max(1024),
});

export type ModelJob = z.infer<typeof jobSchema>;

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

export function circuitOfStages(params: Params, stages: readonly Stage[], changed: readonly number[]): Circuit {
  function run<C extends Stack>(ev: CircuitEvaluator<C>, inputs: Inputs<C>, observer: Observer): C[] {
    let next = 0;
    const take = ({ length }: readonly Target[]): C[] => {
      const taken = span(next, length).map((index) => inputs.load(index, index + 1));
      next += length;
      return taken;
    };
    let stream = inputTargets(params, stages[0].circuit).slice(0, stages[0].stream.inputs).map(take);
    const rest = stages.flatMap((stage, i) => {
      observer.round(i + 1);
      const load = (input: number): C[] => stream[input] ?? take(inputTargets(params, stage.circuit)[input]);
      const [handed, kept] = ev.scope(() => {
        const { outputs, alarms } = runCircuit(ev, stage.circuit, load, observer);
        const caches = outputs.splice(stage.stream.outputs);
        return [outputs, [...caches.map((cache) => changed.map((at) => cache[at])), alarms]];
      }, stream);
      stream = handed;
      return kept.flat();
    });
    return [...stream.flat(), ...rest];
  }
  return { rounds: stages.length, run };
}
