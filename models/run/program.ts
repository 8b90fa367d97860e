// The worker's side of a whole model: it derives each job's circuit itself, from its own weights and ranges.
import type { Target } from '../../he/evaluator.js';
import type { Params } from '../../he/params.js';
import { checkCount, readField } from '../../jobs/envelope.js';
import { type Circuit, type Meter, type ProgramTable, UNMETERED } from '../../jobs/program.js';
import { CiphermaxError } from '../../support/errors.js';
import { lazy } from '../../support/lazy.js';
import { RecentlyUsed } from '../../support/recently-used.js';
import { checkVersion, SAME_RELEASE } from '../../support/version.js';
import { inputTargets } from '../../tensor/program/job.js';
import type { ServedModel } from '../files/served.js';
import type { ModelConfig } from '../files/config.js';
import { cacheTargets, changedBy, circuitOfStages, DECODER_PROGRAM, jobSchema, type ModelJob } from './job.js';
import { prefixCache, prefixMilliseconds, PrefixRunner } from './prefix.js';
import { stageOf, type Stage } from '../compile/stages.js';
import { formOf } from '../compile/step-form.js';
import { checkpointOf } from '../files/weights.js';

/** Of a model: four forms of 30 layers. A stage of SmolLM2 holds some megabytes of tables. */
const MAX_KEPT_STAGES = 128;

/** Our own client makes no such job. */
function misfit(problem: string): CiphermaxError {
  return new CiphermaxError('BAD_FILE', `This job does not fit its model: ${problem}. ${SAME_RELEASE}`);
}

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

/** `inputs` are the job's ciphertexts. A circuit must have run before the next is made. */
export type CircuitMaker = (params: Params, job: ModelJob, inputs: readonly Target[], meter?: Meter) => Circuit;

export function openServed({ digest, files, ranges, context }: ServedModel, steep = false): CircuitMaker {
  const checkpoint = checkpointOf(files);
  const { config, weights } = checkpoint;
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

export function modelPrograms(models: readonly ServedModel[]): ProgramTable {
  const served = new Map(
    models.map((model) => [
      model.digest,
      { usual: lazy(() => openServed(model)), steep: lazy(() => openServed(model, true)) },
    ]),
  );
  return {
    [DECODER_PROGRAM.name]: {
      circuitFor(job, meter) {
        checkVersion("This model's job", job.program, DECODER_PROGRAM.version, SAME_RELEASE);
        const step = readField('job', 'program', jobSchema, job.program);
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
    },
  };
}
