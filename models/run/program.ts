// The worker's side of a whole model: it derives each job's circuit itself, from its own weights and ranges.
import type { Target } from '../../he/evaluator.js';
import { damaged } from '../../he/formats/container.js';
import type { Params } from '../../he/params.js';
import { checkCount, readField } from '../../jobs/envelope.js';
import type { Circuit, ProgramTable } from '../../jobs/program.js';
import { CiphermaxError } from '../../support/errors.js';
import { lazy } from '../../support/lazy.js';
import { checkVersion, SAME_RELEASE } from '../../support/version.js';
import { inputTargets } from '../../tensor/program/job.js';
import type { ModelRanges } from '../compile/ranges.js';
import type { ModelConfig } from '../files/config.js';
import { changedBy, circuitOf, JOB_FIELDS, jobSchema, type ModelJob } from './job.js';
import { prefixCache, PrefixRunner } from './prefix.js';
import { stageOf, type Stage } from '../compile/stages.js';
import { checkpointOf, type CheckpointFiles } from '../files/weights.js';

/** Plain data, for the thread that evaluates. Keep it for as long as that runs: its files are closed when it goes. */
export interface ServedModel {
  readonly digest: string;
  readonly files: CheckpointFiles;
  readonly ranges: ModelRanges;
  /** The most tokens of a conversation. The ranges were calibrated for no more. */
  readonly context: number;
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
  if (problem) throw damaged('job', `its ${problem[0]} cannot be those of this model`);
}

/** `inputs` are the job's ciphertexts. */
export type CircuitMaker = (params: Params, job: ModelJob, inputs: readonly Target[]) => Circuit;

export function openServed({ digest, files, ranges, context }: ServedModel): CircuitMaker {
  const checkpoint = checkpointOf(files);
  const { config, weights } = checkpoint;
  const runner = new PrefixRunner(checkpoint);
  return (params, job, ciphertexts) => {
    checkStep(config, context, job);
    const stages: Stage[] = [];
    for (const [i, placements] of job.placements.entries()) {
      const stage = job.first + i;
      const state = stage === 0 ? undefined : (stages.at(-1)?.output ?? ciphertexts[0]);
      const prefix = prefixCache(config, job, stage, runner);
      stages.push(stageOf(params, { digest, config, weights, ranges }, job, { stage, state, prefix, placements }));
    }
    const expected = stages
      .flatMap((stage, i) => inputTargets(params, stage.circuit).slice(i === 0 ? 0 : stage.stream.inputs))
      .flat();
    checkCount('job', { ciphertexts }, expected.length);
    return circuitOf(params, stages, changedBy(params, config, job));
  };
}

export function modelPrograms(models: readonly ServedModel[]): ProgramTable {
  const served = new Map(models.map((model) => [model.digest, lazy(() => openServed(model))]));
  return {
    [JOB_FIELDS.name]: {
      circuitFor(job) {
        checkVersion("This model's job", job.program, JOB_FIELDS.version, SAME_RELEASE);
        const step = readField('job', 'program', jobSchema, job.program);
        const open = served.get(step.model);
        if (!open) {
          const remedy = 'Start a worker with --model and the server half of the same compile.';
          throw new CiphermaxError('UNSUPPORTED_MODEL', `This worker does not have the job's model. ${remedy}`);
        }
        try {
          return open()(job.owner.params, step, job.ciphertexts);
        } catch (error) {
          throw error instanceof RangeError
            ? damaged('job', `its levels do not fit the model (${error.message})`)
            : error;
        }
      },
    },
  };
}
