// One job as a worker sees it: from the blobs to the evaluator, and back.
import { setTimeout as sleep } from 'node:timers/promises';
import { type Job, UnrecoverableError } from 'bullmq';
import { onAbort, orAbort } from '../support/signals.js';
import { MAX_KEY_BYTES } from '../he/keys/key-folder.js';
import { openResult } from '../jobs/envelope.js';
import { openOutline, takeApart } from '../jobs/outline.js';
import type { JobProgress, KeyReference, Worker } from '../jobs/worker.js';
import { CiphermaxError } from '../support/errors.js';
import { corrupt, hasDigest, readBlob, writeBlob } from './blobs.js';
import { CiphertextBlobs } from './ciphertext-blobs.js';
import type { CiphertextCache } from './ciphertext-cache.js';
import type { Connection } from './connection.js';
import type { TakenJob } from './job-sources.js';
import { LEASE_MS, MAX_JOB_BYTES, names, queueFailed, readTicket, ticketOf } from './protocol.js';
import { type News, type Ticket, WORKER_FAULTS, writeFailure } from './protocol.js';
import { repeat } from './waiting.js';

const HEARTBEAT_MS = 1000;
const PROGRESS_MS = 100;
/** While a stranger's key is on its way: how often to look for it, and how often to ask again. */
const KEY_WAIT_MS = { look: 5, ask: 2000 };
/** A stranger's job that ends so may have been made to, and would do the same to the next worker. */
const BREAKING: readonly string[] = ['DEVICE_FAILED', 'OUT_OF_MEMORY'];
/** A worker that dies leaves no word of why, so such a job is let off once. */
const MAX_STRANGER_DEATHS = 1;

/**
 * - `refused`: the job is at fault, and is not tried again.
 * - `failed`: this worker is at fault, and the job is tried again if it has attempts left.
 * - `dropped`: its input, a ciphertext or a key has gone. A client that still wants it sends it again.
 * - `lost`: its lock ran out, and it is another worker's now.
 * - `returned`: handed back at shutdown.
 */
export const OUTCOMES = ['done', 'refused', 'failed', 'dropped', 'lost', 'returned'] as const;
export type JobOutcome = (typeof OUTCOMES)[number];

export interface Ending {
  readonly outcome: JobOutcome;
  readonly error?: CiphermaxError;
}

export interface AttemptContext {
  /** The worker's. */
  readonly id: string;
  readonly connection: Connection;
  readonly evaluator: Worker;
  readonly cache: CiphertextCache;
  readonly lockMs: number;
  /** Aborted when the job must go back to the queue. */
  readonly handBack: AbortSignal;
}

export class Attempt {
  readonly traffic = { inputBytes: 0, keyBytes: 0, resultBytes: 0 };
  /** How many of its ciphertexts were corrupt in Redis, if any. */
  corruptBlobs?: number;
  private readonly job: Job;
  /** Whether the job and its result travel as outlines, as those of a model do. */
  private readonly outlined: boolean;
  private readonly id: string;
  private readonly stop = new AbortController();
  private interruption?: JobOutcome;
  private ticket?: Ticket;
  private reportedAt = -Infinity;

  constructor(
    private readonly place: AttemptContext,
    { job, model }: TakenJob,
    private readonly token: string,
  ) {
    this.job = job;
    this.id = job.id!;
    this.outlined = model !== undefined;
  }

  /** Does the work, and leaves the job in the queue as it is. */
  async run(): Promise<Ending> {
    const { handBack, lockMs } = this.place;
    const undo = [
      onAbort([handBack], () => this.interrupt('returned')),
      // A renewal that fails is made up for by the next, or else the lock is lost and the next says so.
      repeat(
        Math.min(HEARTBEAT_MS, lockMs / 4),
        () => this.heartbeat(),
        () => {},
      ),
    ];
    try {
      return { outcome: await orAbort(this.work(), this.stop.signal) };
    } catch (error) {
      return this.interruption ? { outcome: this.interruption } : this.blame(error);
    } finally {
      undo.forEach((step) => step());
    }
  }

  /** Moves the job on, and tells its client. */
  async settle({ outcome, error }: Ending): Promise<void> {
    const { job, token } = this;
    if (outcome === 'lost') return;
    if (outcome === 'returned') await job.moveToWait(token);
    else if (!error) await job.moveToCompleted(null, token, false);
    else {
      const broke = this.ticket?.stranger !== undefined && BREAKING.includes(error.code);
      const Failure = outcome === 'refused' || broke ? UnrecoverableError : Error;
      await job.moveToFailed(new Failure(writeFailure(error)), token, false);
    }
    this.tell({ job: this.id });
  }

  private async work(): Promise<JobOutcome> {
    const { id, job, traffic } = this;
    const { redis } = this.place.connection;
    const { signal } = this.stop;
    if (job.deferredFailure || (ticketOf(job.data)?.stranger && job.stalledCounter > MAX_STRANGER_DEATHS)) {
      throw queueFailed(`${job.stalledCounter} workers died or hung on this job. Check their memory and their logs.`);
    }
    this.ticket = readTicket(id, job.data);
    const { keys, stranger } = this.ticket;
    // A worker may have died between storing the result and saying so.
    if (await redis.exists(names.result(id))) return 'dropped';
    const blobs = new CiphertextBlobs(redis, this.ticket, signal, this.place.cache);
    const input = await this.readInput(blobs);
    if (!input) return 'dropped';
    const result = await this.place.evaluator.evaluate({
      job: input,
      keys,
      readKey: (key) => (stranger ? this.fetchKey(key) : this.readKey(key, names.key(key.digest))),
      onProgress: (progress) => this.report(progress),
      signal,
    });
    traffic.resultBytes = result.length;
    return (await this.writeResult(result, blobs)) ? 'done' : 'dropped';
  }

  private async readInput(blobs: CiphertextBlobs): Promise<Uint8Array | undefined> {
    const options = { kind: 'job', maxBytes: MAX_JOB_BYTES, signal: this.stop.signal };
    const stored = await readBlob(this.place.connection.redis, names.input(this.id), options);
    if (!stored) return undefined;
    const input = this.outlined ? await blobs.fill('job', openOutline(stored)) : stored;
    this.traffic.inputBytes = stored.length + blobs.bytesRead;
    this.corruptBlobs = blobs.corruptBlobs || undefined;
    return input;
  }

  /** False if the client has given up. */
  private async writeResult(result: Uint8Array, blobs: CiphertextBlobs): Promise<boolean> {
    const options = { lifeMs: LEASE_MS, onlyBeside: names.input(this.id), signal: this.stop.signal };
    const parts = this.outlined ? takeApart(result, openResult) : undefined;
    // The outline comes last, since the client takes it for the whole result.
    if (parts && !(await blobs.store(parts.ciphertexts, options.onlyBeside))) return false;
    return writeBlob(this.place.connection.redis, names.result(this.id), parts?.outline ?? result, options);
  }

  /** Asks the gateway for a stranger's key, and leaves no copy in Redis. */
  private async fetchKey(key: KeyReference): Promise<Uint8Array> {
    const { redis } = this.place.connection;
    const name = names.passingKey(this.id, key.digest);
    const news: News = { job: this.id, needs: key.digest };
    let askedAt = -Infinity;
    while (!(await redis.exists(name))) {
      if (performance.now() - askedAt > KEY_WAIT_MS.ask) {
        const listeners = await redis.publish(names.channel(this.ticket!.client), JSON.stringify(news));
        if (listeners === 0) throw this.interrupt('dropped');
        askedAt = performance.now();
      }
      await sleep(KEY_WAIT_MS.look, undefined, { signal: this.stop.signal });
    }
    return this.readKey(key, name).finally(() => redis.unlink(name));
  }

  private async readKey({ digest }: KeyReference, name: string): Promise<Uint8Array> {
    const { redis } = this.place.connection;
    const { signal } = this.stop;
    try {
      const key = await readBlob(redis, name, { kind: 'key', maxBytes: MAX_KEY_BYTES, signal });
      if (!key) throw this.interrupt('dropped');
      if (!hasDigest(key, digest)) throw corrupt('key', 'it is not the one that its name says');
      this.traffic.keyBytes += key.length;
      return key;
    } catch (error) {
      // Its client would take a bad copy for a good one, and never send the key again.
      if (error instanceof CiphermaxError) await redis.unlink(name);
      throw error;
    }
  }

  private async heartbeat(): Promise<void> {
    const { connection, lockMs } = this.place;
    if (!(await this.job.extendLock(this.token, lockMs))) this.interrupt('lost');
    else if (!this.traffic.resultBytes && !(await connection.redis.exists(names.input(this.id)))) {
      this.interrupt('dropped');
    }
  }

  /** Stops the work, and returns the reason that it will see. */
  private interrupt(outcome: JobOutcome): unknown {
    this.interruption ??= outcome;
    this.stop.abort();
    return this.stop.signal.reason;
  }

  private blame(error: unknown): Ending {
    if (error instanceof CiphermaxError) {
      return { outcome: WORKER_FAULTS.includes(error.code) ? 'failed' : 'refused', error };
    }
    if (error instanceof Error && error.name === 'ReplyError') {
      return { outcome: 'failed', error: this.place.connection.explain(error) };
    }
    const message = error instanceof Error ? error.message : String(error);
    return {
      outcome: 'failed',
      error: queueFailed(`A worker failed: ${message.replace(/\.$/, '')}. See its log.`, error),
    };
  }

  private report(progress: JobProgress): void {
    if (performance.now() - this.reportedAt < PROGRESS_MS && progress.fraction < 1) return;
    this.reportedAt = performance.now();
    this.tell({ job: this.id, progress });
  }

  private tell(news: News): void {
    const { redis, downFor } = this.place.connection;
    if (!this.ticket || downFor !== undefined) return;
    redis
      .publish(names.channel(this.ticket.client), JSON.stringify({ ...news, worker: this.place.id }))
      .catch(() => {});
  }
}
