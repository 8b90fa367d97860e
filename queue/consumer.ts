// The worker's end of the queue. It fetches jobs by hand, one at a time, since BullMQ's own loop can neither stop
// while Redis is away nor stand back after a fault.
import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { onAbort, orAbort } from '../support/signals.js';
import type { Worker } from '../jobs/worker.js';
import { Attempt, type Ending, type AttemptContext } from './attempt.js';
import { CiphertextCache } from './ciphertext-cache.js';
import type { Connection } from './connection.js';
import { Health } from './health.js';
import { JobSources, type TakenJob } from './job-sources.js';
import type { Metrics } from './metrics.js';
import { ROLL_CALL_MS, signIn, signOut, type WorkerEntry } from './roster.js';
import { markBusy, markIdle, nextOwnJob } from './steering.js';
import { atMost, repeat } from './waiting.js';

/** After an error from Redis. */
const RETRY_MS = 1000;
/** For the last words to Redis, which may be away. */
const FAREWELL_MS = 3000;

export interface ServeOptions {
  /** Its `failure` says that it can take no more jobs, and ends the serving with that error. */
  readonly evaluator: Worker & { readonly id?: string; readonly description: string; readonly failure?: AbortSignal };
  /** The digests of the models that the evaluator has. */
  readonly models?: readonly string[];
  /** How much memory the ciphertexts of their jobs may keep. */
  readonly ciphertextCacheBytes?: number;
  readonly log: Logger;
  readonly metrics?: Metrics;
  /** For how long a worker may be silent before its job goes to another. */
  readonly lockMs: number;
  /** For how long the job in hand may go on after `signal`, before it is handed back. */
  readonly graceMs: number;
  readonly signal: AbortSignal;
}

/** Serves jobs until `signal` is aborted. The connection and the evaluator stay the caller's to close. */
export async function serveQueue(connection: Connection, options: ServeOptions): Promise<void> {
  const { evaluator, log, lockMs, graceMs, signal, ciphertextCacheBytes = 0 } = options;
  const models = [...new Set(options.models)];
  const { redis, address } = connection;
  const entry: WorkerEntry = {
    id: evaluator.id ?? randomUUID(),
    host: hostname(),
    pid: process.pid,
    device: evaluator.description,
    models,
  };
  const complain = (error: unknown): void => log.warn({ error: connection.explain(error).message }, 'queue error');
  await orAbort(signIn(redis, entry), signal).catch((error: unknown) => {
    if (!signal.aborted) throw connection.explain(error);
  });

  const onError = (error: Error): void => {
    if (connection.downFor === undefined && !signal.aborted) complain(error);
  };
  const sources = new JobSources(connection, { name: entry.id, models, lockMs, onError });
  let busy = false;
  const handBack = new AbortController();
  const giveUp = new AbortController();
  const timers: NodeJS.Timeout[] = [];
  const undo = [
    repeat(ROLL_CALL_MS, () => signIn(redis, entry), complain),
    logOutages(connection, log),
    onAbort([signal], () => {
      log.info('stopping');
      timers.push(setTimeout(() => handBack.abort(), busy ? graceMs : 0));
    }),
    onAbort([handBack.signal], () => timers.push(setTimeout(() => giveUp.abort(), FAREWELL_MS))),
  ];
  const cache = new CiphertextCache(ciphertextCacheBytes);
  const place: AttemptContext = { id: entry.id, connection, evaluator, cache, lockMs, handBack: handBack.signal };

  async function serveNext(): Promise<Ending | undefined> {
    const token = randomUUID();
    if (models.length > 0) await markIdle(redis, entry.id);
    const taken = await nextOwnJob(redis, sources, entry.id, token);
    if (!taken) return undefined;
    if (models.length > 0) await markBusy(redis, entry.id);
    busy = true;
    return serveJob(place, taken, token, options).finally(() => (busy = false));
  }

  try {
    await sources.start();
    log.info({ worker: entry.id, redis: address, device: entry.device, models }, 'ready');
    const health = new Health();
    while (!signal.aborted) {
      const pauseMs = await orAbort(serveNext(), giveUp.signal).then(
        (ending) => health.pauseAfter(ending),
        (error: unknown) => {
          if (!giveUp.signal.aborted) complain(error);
          return RETRY_MS;
        },
      );
      evaluator.failure?.throwIfAborted();
      if (pauseMs > 0) await sleep(pauseMs, undefined, { signal }).catch(() => {});
    }
  } finally {
    undo.forEach((step) => step());
    timers.forEach(clearTimeout);
    await atMost(
      FAREWELL_MS,
      Promise.all([signOut(redis, entry), models.length > 0 && markBusy(redis, entry.id), sources.close()]),
    );
    log.info('stopped');
  }
}

async function serveJob(
  place: AttemptContext,
  taken: TakenJob,
  token: string,
  { log, metrics }: ServeOptions,
): Promise<Ending> {
  const started = performance.now();
  const { job, model } = taken;
  const attempt = new Attempt(place, taken, token);
  log.info({ job: job.id, model, attempt: job.attemptsStarted }, 'job started');
  metrics?.started();
  const ending = await attempt.run();
  const { outcome, error } = ending;
  const seconds = Math.round(performance.now() - started) / 1000;
  const facts = { job: job.id, model, outcome, seconds, ...attempt.traffic, corruptBlobs: attempt.corruptBlobs };
  metrics?.ended(outcome, seconds, attempt.traffic);
  if (!error) log.info(facts, 'job ended');
  else
    log.warn({ ...facts, code: error.code, error: error.message, stack: (error.cause as Error)?.stack }, 'job ended');
  // The client's next job may come before this worker asks for one.
  if (model && outcome === 'done') await markIdle(place.connection.redis, place.id);
  await attempt.settle(ending);
  return ending;
}

/** Logs each outage once, and its end. Returns the function that stops. */
function logOutages(connection: Connection, log: Logger): () => void {
  let away = false;
  const lost = (): void => {
    if (!away) log.warn({ redis: connection.address }, 'Redis is away');
    away = true;
  };
  const back = (): void => {
    log.info({ redis: connection.address }, 'Redis is back');
    away = false;
  };
  connection.redis.on('close', lost).on('ready', back);
  return () => void connection.redis.off('close', lost).off('ready', back);
}
