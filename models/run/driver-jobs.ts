// What the drivers of a decoder and of an encoder share: their thread, and the way from planned stages to jobs.
import type { Target } from '../../he/evaluator.js';
import { distinctKeys, type KeyId } from '../../he/keys/key-id.js';
import type { Params } from '../../he/params.js';
import { RemoteCalls } from '../../jobs/remote-calls.js';
import { CiphermaxError } from '../../support/errors.js';
import type { StagePlan } from '../compile/stage-plan.js';
import type { ServedModel } from '../files/served.js';
import type { PublicModel } from './conversation.js';
import type { DriverFunctions, DriverThreadSetup } from './driver-thread.js';
import { secondsOf } from './progress.js';

/** A cache's ciphertext has 4.7 MB, so these stay well below the 1 GiB that a queue takes. */
export const MAX_JOB_CIPHERTEXTS = 96;

/** The consecutive stages of one job. */
export interface JobStages {
  readonly first: number;
  readonly stages: StagePlan[];
}

export function openThread(
  params: Params,
  { digest, config, ranges, steep }: PublicModel,
  served?: ServedModel,
): RemoteCalls<DriverFunctions> {
  const setup: DriverThreadSetup = { params: params.name, model: { digest, config, ranges, steep }, served };
  return new RemoteCalls(new URL('./driver-thread.js', import.meta.url), setup);
}

/** A job takes stages for as long as its time and its size allow, and at least one. */
export function cutIntoJobs(
  stages: readonly StagePlan[],
  secondsPerJob: number,
  fits: (first: number, own: readonly StagePlan[]) => boolean,
): JobStages[] {
  const jobs: JobStages[] = [];
  for (const [index, stage] of stages.entries()) {
    const last = jobs.at(-1);
    const longer = [...(last?.stages ?? []), stage];
    if (last && secondsOf(longer) <= secondsPerJob && fits(last.first, longer)) last.stages.push(stage);
    else jobs.push({ first: index, stages: [stage] });
  }
  return jobs;
}

export function keysOf(stages: readonly StagePlan[]): KeyId[] {
  return distinctKeys(stages.flatMap(({ keys }) => keys));
}

/** The result of a job: what its last stage hands on, and then the rest of each stage's. */
export function expectedOf(stages: readonly StagePlan[]): Target[] {
  const { results, handed } = stages.at(-1)!;
  return [...results.slice(0, handed), ...stages.flatMap((stage) => stage.results.slice(stage.handed))];
}

/** The placer's own remedy is for the author of a program. */
export function explainSize(error: unknown, tokens: number): never {
  if (!(error instanceof CiphermaxError && error.code === 'TOO_LARGE')) throw error;
  const cause = `With ${tokens} tokens, a value of this model takes too many ciphertexts`;
  throw new CiphermaxError('TOO_LARGE', `${cause}. Shorten the text, or run fewer prompts together.`, { cause: error });
}
