import type { Job } from 'bullmq';
import { orAbort } from '../support/signals.js';
import { Connection, type RedisFacts } from './connection.js';
import { JobQueue } from './job-queue.js';
import { printable, readFailure } from './protocol.js';
import { countSignedIn, listWorkers, type WorkerEntry } from './roster.js';

const SHOWN_FAILURES = 10;
const ANSWER_MS = 4000;

export interface JobCounts {
  readonly waiting: number;
  readonly active: number;
  readonly failed: number;
}

export interface QueueStatus {
  readonly redis: RedisFacts;
  /** Of the common queue and of the models' queues together. */
  readonly jobs: JobCounts;
  /** Those that some worker has. */
  readonly models: readonly { digest: string; workers: number; jobs: JobCounts }[];
  readonly workers: readonly (WorkerEntry & { readonly busy: boolean })[];
  /** The latest first. */
  readonly failures: readonly { job: string; at: string; code: string; message: string }[];
}

export function readStatus(url: string, signal?: AbortSignal): Promise<QueueStatus> {
  return ask(url, signal, survey);
}

export function workersAt(url: string, signal?: AbortSignal, model?: string): Promise<number> {
  return ask(url, signal, ({ redis }) => countSignedIn(redis, model));
}

async function ask<T>(
  url: string,
  signal: AbortSignal | undefined,
  question: (of: Connection) => Promise<T>,
): Promise<T> {
  const connection = await Connection.open(url, signal, { readOnly: true });
  const late = AbortSignal.timeout(ANSWER_MS);
  try {
    return await orAbort(question(connection), late);
  } catch (error) {
    throw connection.explain(late.aborted ? new Error('it stopped answering') : error);
  } finally {
    connection.close();
  }
}

interface QueueSurvey {
  readonly jobs: JobCounts;
  readonly active: readonly Job[];
  readonly failed: readonly Job[];
}

async function surveyQueue(connection: Connection, model?: string): Promise<QueueSurvey> {
  const queue = new JobQueue(connection, { model, readOnly: true });
  const [counts, active, failed] = await Promise.all([
    queue.getJobCounts('waiting', 'active', 'failed'),
    queue.getActive(),
    queue.getFailed(0, SHOWN_FAILURES - 1),
  ]);
  const jobs = { waiting: counts.waiting, active: counts.active, failed: counts.failed };
  // A job that ends while it is being listed leaves a gap.
  return { jobs, active: active.filter(Boolean), failed: failed.filter(Boolean) };
}

async function survey(connection: Connection): Promise<QueueStatus> {
  const [redis, workers, common] = await Promise.all([
    connection.facts(),
    listWorkers(connection.redis),
    surveyQueue(connection),
  ]);
  const digests = [...new Set(workers.flatMap(({ models }) => models))].sort();
  const ofModels = await Promise.all(digests.map((digest) => surveyQueue(connection, digest)));
  const queues = [common, ...ofModels];
  const total = (state: keyof JobCounts): number => queues.reduce((sum, { jobs }) => sum + jobs[state], 0);
  const busy = new Set(queues.flatMap(({ active }) => active.map(({ processedBy }) => processedBy)));
  const failed = queues.flatMap((queue) => queue.failed).sort((a, b) => (b.finishedOn ?? 0) - (a.finishedOn ?? 0));
  return {
    redis,
    jobs: { waiting: total('waiting'), active: total('active'), failed: total('failed') },
    models: digests.map((digest, i) => ({
      digest,
      workers: workers.filter(({ models }) => models.includes(digest)).length,
      jobs: ofModels[i].jobs,
    })),
    workers: workers.map((worker) => ({ ...worker, busy: busy.has(worker.id) })),
    failures: failed.slice(0, SHOWN_FAILURES).map(({ id, finishedOn, failedReason }) => {
      const { code, message } = readFailure(failedReason ?? '');
      return { job: printable(id!), at: new Date(finishedOn ?? 0).toISOString(), code, message };
    }),
  };
}
