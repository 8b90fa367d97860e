// The workers that are alive: a sorted set of their descriptions, each scored with the time at which it lapses.
// That is Redis's time, so the machines' clocks need not agree.
import type { Redis } from 'ioredis';
import { z } from 'zod';
import { parseJson } from '../support/json.js';
import { names, printable } from './protocol.js';

export const ROLL_CALL_MS = 3000;
const LAPSE_MS = 5 * ROLL_CALL_MS;
const ENTRY_VERSION = 1;

const text = z.string().transform(printable);
const entryFields = z.object({ id: text, host: text, pid: z.int(), device: text });
const storedEntry = entryFields.extend({ version: z.literal(ENTRY_VERSION) });

export type WorkerEntry = z.infer<typeof entryFields>;

const store = (entry: WorkerEntry): string => JSON.stringify({ version: ENTRY_VERSION, ...entry });

async function redisTime(redis: Redis): Promise<number> {
  const [seconds, microseconds] = await redis.time();
  return Number(seconds) * 1000 + Math.floor(Number(microseconds) / 1000);
}

export async function signIn(redis: Redis, entry: WorkerEntry): Promise<void> {
  const now = await redisTime(redis);
  await Promise.all([
    redis.zremrangebyscore(names.workers, '-inf', now),
    redis.zadd(names.workers, now + LAPSE_MS, store(entry)),
    redis.pexpire(names.workers, LAPSE_MS),
  ]);
}

export async function signOut(redis: Redis, entry: WorkerEntry): Promise<void> {
  await redis.zrem(names.workers, store(entry));
}

export async function countWorkers(redis: Redis): Promise<number> {
  return redis.zcount(names.workers, await redisTime(redis), '+inf');
}

/** Leaves out entries that this release cannot read. */
export async function listWorkers(redis: Redis): Promise<WorkerEntry[]> {
  const entries = await redis.zrangebyscore(names.workers, await redisTime(redis), '+inf');
  return entries
    .flatMap((entry) => storedEntry.safeParse(parseJson(entry)).data ?? [])
    .map(({ id, host, pid, device }) => ({ id, host, pid, device }))
    .sort((a, b) => a.host.localeCompare(b.host) || a.pid - b.pid);
}
