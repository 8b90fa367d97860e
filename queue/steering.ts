// BullMQ gives a job to any worker. But a stranger's keys take gigabytes, so their job should go to the worker that had
// the last one, if that is idle. And a job whose cache is on a card must go to that card, unless its worker is gone. A
// worker hands back such jobs of others, and if it has found no other work, it stands aside for a moment.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Job } from 'bullmq';
import type { Redis } from 'ioredis';
import type { JobSources, TakenJob } from './job-sources.js';
import { names, ticketOf } from './protocol.js';
import { listWorkers } from './roster.js';

/** An idle worker says so each second, so that a dead one is soon passed over. */
const IDLE_LIFE_MS = 2500;
/** For how long a worker leaves a job that it has handed back to the others. */
const STAND_ASIDE_MS = 100;
/** How far into the queues a worker looks for a job of its own. */
const MAX_PASSED_OVER = 64;

export async function markIdle(redis: Redis, worker: string): Promise<void> {
  await redis.set(names.idle(worker), '', 'PX', IDLE_LIFE_MS);
}

export async function markBusy(redis: Redis, worker: string): Promise<void> {
  await redis.unlink(names.idle(worker));
}

async function isForAnother(redis: Redis, job: Job, worker: string): Promise<boolean> {
  const { keeper, prefers } = ticketOf(job.data) ?? {};
  if (keeper !== undefined) return keeper !== worker && (await listWorkers(redis)).some(({ id }) => id === keeper);
  if (prefers === undefined || prefers === worker) return false;
  return (await redis.exists(names.idle(prefers))) > 0;
}

/** The first job that is not another worker's. Those before it keep their places. Without one, this waits a while. */
export async function nextOwnJob(
  redis: Redis,
  sources: JobSources,
  worker: string,
  token: string,
): Promise<TakenJob | undefined> {
  const others: Job[] = [];
  try {
    while (others.length < MAX_PASSED_OVER) {
      const taken = await sources.next(token, { waits: others.length === 0 });
      if (!taken) break;
      if (!(await isForAnother(redis, taken.job, worker))) return taken;
      others.unshift(taken.job);
    }
  } finally {
    for (const job of others) await job.moveToWait(token);
  }
  return others.length > 0 ? sleep(STAND_ASIDE_MS, undefined) : undefined;
}
