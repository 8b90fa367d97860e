// A stranger's keys take gigabytes, so their jobs should go to the worker that had the last one. BullMQ gives a job to
// any worker. One that gets another's job hands it back, if that other is idle, and stands aside for a moment.
import type { Job } from 'bullmq';
import type { Redis } from 'ioredis';
import { names, ticketOf } from './protocol.js';

/** An idle worker says so each second, so that a dead one is soon passed over. */
const IDLE_LIFE_MS = 2500;
/** For how long a worker leaves a job that it has handed back to the others. */
export const STAND_ASIDE_MS = 100;

export async function markIdle(redis: Redis, worker: string): Promise<void> {
  await redis.set(names.idle(worker), '', 'PX', IDLE_LIFE_MS);
}

export async function markBusy(redis: Redis, worker: string): Promise<void> {
  await redis.unlink(names.idle(worker));
}

export async function isForAnother(redis: Redis, job: Job, worker: string): Promise<boolean> {
  const preferred = ticketOf(job.data)?.prefers;
  if (preferred === undefined || preferred === worker) return false;
  return (await redis.exists(names.idle(preferred))) > 0;
}
