// The worker's side of a whole model: it derives each job's circuit itself, from its own weights and ranges.
import type { Target } from '../../he/evaluator.js';
import type { Params } from '../../he/params.js';
import { checkCount, readField } from '../../jobs/envelope.js';
import { type Circuit, type Meter, type ProgramTable, UNMETERED } from '../../jobs/program.js';
import { CiphermaxError } from '../../support/errors.js';
import { lazy } from '../../support/lazy.js';
import { checkVersion, SAME_RELEASE } from '../../support/version.js';
import { inputTargets } from '../../tensor/program/job.js';
import type { ServedModel } from '../files/served.js';
import type { ModelConfig } from '../files/config.js';
import { changedBy, circuitOfStages, DECODER_PROGRAM, jobSchema, type ModelJob } from './job.js';
import { prefixCache, prefixMilliseconds, PrefixRunner } from './prefix.js';
import { stageOf, type Stage } from '../compile/stages.js';
import { checkpointOf } from '../files/weights.js';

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
  return (params, job, ciphertexts, meter = UNMETERED) => {
    currentMeter = meter;
    checkStep(config, context, job);
    // A worker that has not seen the prefix runs it from the first layer on.
    const layers = Math.min(config.layers, job.first + job.placements.length);
    meter(layers * prefixMilliseconds(config, job.prefix.length));
    const stages: Stage[] = [];
    for (const [i, placements] of job.placements.entries()) {
      meter(0);
      const stage = job.first + i;
      const state = stage === 0 ? undefined : (stages.at(-1)?.output ?? ciphertexts[0]);
      const prefix = prefixCache(config, job, stage, runner);
      stages.push(
        stageOf(params, { digest, config, weights, ranges, steep }, job, { stage, state, prefix, placements }),
      );
    }
    const expected = stages
      .flatMap((stage, i) => inputTargets(params, stage.circuit).slice(i === 0 ? 0 : stage.stream.inputs))
      .flat();
    checkCount('job', { ciphertexts }, expected.length);
    return circuitOfStages(params, stages, changedBy(params, config, job));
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
