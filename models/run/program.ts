// The worker's side of a whole model: it derives each job's circuit itself, from its own weights and ranges.
import type { z } from 'zod';
import { checkCount, readField } from '../../jobs/envelope.js';
import { type ProgramTable, UNMETERED } from '../../jobs/program.js';
import { CiphermaxError } from '../../support/errors.js';
import { lazy } from '../../support/lazy.js';
import { RecentlyUsed } from '../../support/recently-used.js';
import { checkVersion, SAME_RELEASE } from '../../support/version.js';
import { inputTargets } from '../../tensor/program/job.js';
import { checkIsDecoder } from '../blocks/encoder.js';
import { ENCODER_PROGRAM, encoderJobSchema } from './encoder/job.js';
import { openServedEncoder } from './encoder/program.js';
import type { ServedModel } from '../files/served.js';
import type { ModelConfig } from '../files/config.js';
import {
  cacheTargets,
  changedBy,
  type CircuitMaker,
  circuitOfStages,
  DECODER_PROGRAM,
  jobSchema,
  misfit,
  type ModelJob,
} from './job.js';
import { prefixCache, prefixMilliseconds, PrefixRunner } from './prefix.js';
import { stageOf, type Stage } from '../compile/stages.js';
import { formOf } from '../compile/step-form.js';
import { checkpointOf } from '../files/weights.js';

/** Of a model: four forms of 30 layers. A stage of SmolLM2 holds some megabytes of tables. */
const MAX_KEPT_STAGES = 128;

function checkStep({ layers, vocabulary }: ModelConfig, context: number, step: ModelJob): void {
  const { first, placements, past, tokens, prefix, gaps } = step;
  if (past + tokens > context) {
    const cause = `${past + tokens} tokens do not fit the context of ${context} that this model was compiled for`;
    throw new CiphermaxError('TOO_LARGE', `${cause}. Shorten the text, or compile it with a larger --context.`);
  }
  const problems = {
    stages: first + placements.length > layers + 1,
    length: past === 0 && tokens > 1,
    prefix: (prefix.length > 0 && prefix.length !== past) || prefix.some((token) => token >= vocabulary),
    gaps: gaps.some(([start, stop]) => start > stop || (start < stop && start < Math.max(1, prefix.length))),
  };
  const problem = Object.entries(problems).find(([, found]) => found);
  if (problem) throw misfit(`its ${problem[0]} cannot be right`);
}

export function openServed({ digest, files, ranges, context }: ServedModel, steep = false): CircuitMaker<ModelJob> {
  const checkpoint = checkpointOf(files);
  const { config, weights } = checkpoint;
  checkIsDecoder(config);
  let currentMeter = UNMETERED;
  const runner = new PrefixRunner(checkpoint, () => currentMeter(0));
  const kept = new RecentlyUsed<string, Stage>(MAX_KEPT_STAGES);
  return (params, job, ciphertexts, meter = UNMETERED) => {
    currentMeter = meter;
    checkStep(config, context, job);
    // A worker that has not seen the prefix runs it from the first layer on.
    const layers = Math.min(config.layers, job.first + job.placements.length);
    meter(layers * prefixMilliseconds(config, job.prefix.length));
    const form = formOf(params, config, job, job.prefix.length > 0);
    const stages: Stage[] = [];
    for (const [i, placements] of job.placements.entries()) {
      meter(0);
      const stage = job.first + i;
      const state = stage === 0 ? undefined : (stages.at(-1)?.output ?? ciphertexts[0]);
      const prefix = prefixCache(config, job, stage, runner);
      const name = form && JSON.stringify([params.name, form.name, stage, state?.level, state?.scale, placements]);
      const traced =
        (name && kept.get(name)) ||
        stageOf(params, { digest, config, weights, ranges, steep }, job, { stage, state, prefix, placements });
      if (name) kept.set(name, traced);
      if (traced.running) traced.running.value = job;
      stages.push(traced);
    }
    const opens = form?.opens ?? false;
    const stream = inputTargets(params, stages[0].circuit).slice(0, stages[0].stream.inputs);
    const expected = [...stream, ...stages.flatMap((stage) => cacheTargets(params, stage, opens))].flat();
    checkCount('job', { ciphertexts }, expected.length);
    return circuitOfStages(params, stages, changedBy(params, config, job), opens);
  };
}

function programOf<Job extends { model: string; steep?: boolean }>(
  models: readonly ServedModel[],
  version: number,
  schema: z.ZodType<Job>,
  openModel: (model: ServedModel, steep?: boolean) => CircuitMaker<Job>,
): ProgramTable[string] {
  const served = new Map(
    models.map((model) => [
      model.digest,
      { usual: lazy(() => openModel(model)), steep: lazy(() => openModel(model, true)) },
    ]),
  );
  return {
    circuitFor(job, meter) {
      checkVersion("This model's job", job.program, version, SAME_RELEASE);
      const step = readField('job', 'program', schema, job.program);
      const open = served.get(step.model)?.[step.steep ? 'steep' : 'usual'];
      if (!open) {
        const remedy = 'Start a worker with --model and the server half of the same compile.';
        throw new CiphermaxError('UNSUPPORTED_MODEL', `This worker does not have the job's model. ${remedy}`);
      }
      try {
        return open()(job.owner.params, step, job.ciphertexts, meter);
      } catch (error) {
        throw error instanceof RangeError ? misfit(`its levels are wrong (${error.message})`) : error;
      }
    },
  };
}

export function modelPrograms(models: readonly ServedModel[]): ProgramTable {
  return {
    [DECODER_PROGRAM.name]: programOf(models, DECODER_PROGRAM.version, jobSchema, openServed),
    [ENCODER_PROGRAM.name]: programOf(models, ENCODER_PROGRAM.version, encoderJobSchema, openServedEncoder),
  };
}
