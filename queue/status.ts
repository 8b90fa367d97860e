import { orAbort } from '../support/signals.js';
import { Connection, type RedisFacts } from './connection.js';
import { JobQueue } from './job-queue.js';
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

async function survey(connection: Connection): Promise<QueueStatus> {
  const queue = new JobQueue(connection, { readOnly: true });
  const [redis, counts, workers, active, failed] = await Promise.all([
    connection.facts(),
    queue.getJobCounts('waiting', 'active', 'failed'),
    listWorkers(connection.redis),
    queue.getActive(),
    queue.getFailed(0, SHOWN_FAILURES - 1),
  ]);
  // A job that ends while it is being listed leaves a gap.
  const busy = new Set(active.filter(Boolean).map(({ processedBy }) => processedBy));
  return {
    redis,
    jobs: { waiting: counts.waiting, active: counts.active, failed: counts.failed },
    workers: workers.map((worker) => ({ ...worker, busy: busy.has(worker.id) })),
    failures: failed.filter(Boolean).map(({ id, finishedOn, failedReason }) => {
      const { code, message } = readFailure(failedReason ?? '');
      return { job: printable(id!), at: new Date(finishedOn ?? 0).toISOString(), code, message };
    }),
  };
}
