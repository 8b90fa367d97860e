// The workers that are alive: a sorted set of their descriptions, each scored with the time at which it lapses.
// That is Redis's time, so the machines' clocks need not agree. Each model has a set of its own too, for counting.
import type { Redis } from 'ioredis';
import { z } from 'zod';
import { parseJson } from '../support/json.js';
import { DIGEST, names, printable } from './protocol.js';

export const ROLL_CALL_MS = 3000;
const LAPSE_MS = 5 * ROLL_CALL_MS;
const ENTRY_VERSION = 1;

const text = z.string().transform(printable);
/** Their digests. */
const models = z.array(z.string().regex(DIGEST));
const entryFields = z.object({ id: text, host: text, pid: z.int(), device: text, models });
const storedEntry = entryFields.extend({ version: z.literal(ENTRY_VERSION) });

export type WorkerEntry = z.infer<typeof entryFields>;

const store = (entry: WorkerEntry): string => JSON.stringify({ version: ENTRY_VERSION, ...entry });

const setsOf = ({ models }: WorkerEntry): string[] => [...models.map(names.workersWith), names.workers];

async function redisTime(redis: Redis): Promise<number> {
  const [seconds, microseconds] = await redis.time();
  return Number(seconds) * 1000 + Math.floor(Number(microseconds) / 1000);
}

export async function signIn(redis: Redis, entry: WorkerEntry): Promise<void> {
  const now = await redisTime(redis);
  for (const set of setsOf(entry)) {
    await Promise.all([
      redis.zremrangebyscore(set, '-inf', now),
      redis.zadd(set, now + LAPSE_MS, store(entry)),
      redis.pexpire(set, LAPSE_MS),
    ]);
  }
}

export async function signOut(redis: Redis, entry: WorkerEntry): Promise<void> {
  await Promise.all(setsOf(entry).map((set) => redis.zrem(set, store(entry))));
}

export async function countSignedIn(redis: Redis, model?: string): Promise<number> {
  return redis.zcount(model === undefined ? names.workers : names.workersWith(model), await redisTime(redis), '+inf');
}

/** Leaves out entries that this release cannot read. */
export async function listWorkers(redis: Redis): Promise<WorkerEntry[]> {
  const entries = await redis.zrangebyscore(names.workers, await redisTime(redis), '+inf');
  return entries
    .flatMap((entry) => storedEntry.safeParse(parseJson(entry)).data ?? [])
    .map(({ id, host, pid, device, models }) => ({ id, host, pid, device, models }))
    .sort((a, b) => a.host.localeCompare(b.host) || a.pid - b.pid);
}
