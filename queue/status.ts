import type { Job } from 'bullmq';
import { orAbort } from '../attention/signals.js';
import { Connection, type RedisFacts } from './connection.js';
import { jobQueue } from './job-queue.js';
import { printable, readFailure } from './protocol.js';
import { countWorkers, listWorkers, type WorkerEntry } from './roster.js';

const SHOWN_FAILURES = 10;
const ANSWER_MS = 4000;

export interface QueueStatus {
  readonly redis: RedisFacts;
  readonly jobs: { readonly waiting: number; readonly active: number; readonly failed: number };
  readonly workers: readonly (WorkerEntry & { readonly busy: boolean })[];
  /** The latest first. */
  readonly failures: readonly { job: string; at: string; code: string; message: string }[];
}

export function readStatus(url: string, signal?: AbortSignal): Promise<QueueStatus> {
  return ask(url, signal, survey);
}

export function workersAt(url: string, signal?: AbortSignal): Promise<number> {
  return ask(url, signal, ({ redis }) => countWorkers(redis));
}

async function ask<T>(
  url: string,
  signal: AbortSignal | undefined,
  question: (of: Connection) => Promise<T>,
): Promise<T> {
  const connection = await Connection.open(url, signal);
  const late = AbortSignal.timeout(ANSWER_MS);
  try {
    return await orAbort(question(connection), late);
  } catch (error) {
    throw connection.explain(late.aborted ? new Error('it stopped answering') : error);
  } finally {
    connection.close();
  }
}

async function survey(connection: Connection): Promise<QueueStatus> {
  const queue = jobQueue(connection, { readOnly: true });
  // One job at a time, since BullMQ throws on one whose data is not JSON.
  const jobsIn = async (state: 'active' | 'failed', last: number): Promise<Job[]> => {
    const ids = await queue.getRanges([state], 0, last);
    const jobs = await Promise.all(ids.map((id) => queue.getJob(id).catch(skipUnreadable)));
    return jobs.filter((job) => job !== undefined);
  };
  const [redis, counts, workers, active, failed] = await Promise.all([
    connection.facts(),
    queue.getJobCounts('waiting', 'active', 'failed'),
    listWorkers(connection.redis),
    jobsIn('active', -1),
    jobsIn('failed', SHOWN_FAILURES - 1),
  ]);
  const busy = new Set(active.map(({ processedBy }) => processedBy));
  return {
    redis,
    jobs: { waiting: counts.waiting, active: counts.active, failed: counts.failed },
    workers: workers.map((worker) => ({ ...worker, busy: busy.has(worker.id) })),
    failures: failed.map(({ id, finishedOn, failedReason }) => {
      const { code, message } = readFailure(failedReason ?? '');
      return { job: printable(id!), at: new Date(finishedOn ?? 0).toISOString(), code, message };
    }),
  };
}

function skipUnreadable(error: unknown): undefined {
  if (!(error instanceof SyntaxError)) throw error;
}
