// The client's end of the queue.
import { randomUUID } from 'node:crypto';
import { parseJson } from '../support/json.js';
import type { Progress } from '../support/progress.js';
import { onAbort, orAbort } from '../support/signals.js';
import type { Assignment, Worker } from '../jobs/worker.js';
import { CiphermaxError } from '../support/errors.js';
import { checkSize, writeKeyBlob } from './blobs.js';
import { Connection } from './connection.js';
import { JobQueue } from './job-queue.js';
import { Leases } from './leases.js';
import { ciphertextId, KEY_LIFE_MS, MAX_JOB_BYTES, names, news } from './protocol.js';
import { countSignedIn } from './roster.js';
import { type Sender, Submission } from './submission.js';
import { atMost } from './waiting.js';

export interface ProducerOptions {
  /** Hears why a job is waiting. */
  readonly onProgress?: (progress: Progress) => void;
  /** Ends the attempt to connect, and every job. */
  readonly signal?: AbortSignal;
  /** For how long jobs wait for a Redis that has gone away. */
  readonly patienceMs?: number;
}

export interface QueueClient extends Worker {
  /** Those that have this model. While Redis is away, there are none. */
  countWorkers(model: string): Promise<number>;
}

/** A `Worker` that hands its jobs to whichever `ciphermax worker` serves this Redis. */
export async function connectQueue(url: string, options: ProducerOptions = {}): Promise<QueueClient> {
  const connection = await Connection.open(url, options.signal);
  const listener = await Connection.open(url, options.signal).catch((error: unknown) => {
    connection.close();
    throw error;
  });
  const producer = new Producer(connection, listener, options);
  try {
    await producer.listen();
    return producer;
  } catch (error) {
    await producer.close();
    options.signal?.throwIfAborted();
    throw connection.explain(error);
  }
}

class Producer implements QueueClient, Sender {
  readonly id = randomUUID();
  readonly leases: Leases;
  readonly patienceMs: number;
  readonly homes = new Map<string, string>();
  private readonly queues = new Map<string | undefined, JobQueue>();
  private readonly submissions = new Map<string, { submission: Submission; ended: Promise<unknown> }>();
  private readonly closing = new AbortController();
  private readonly unlisten: () => void;
  private keyUploads: Promise<unknown> = Promise.resolve();

  constructor(
    readonly connection: Connection,
    private readonly listener: Connection,
    private readonly options: ProducerOptions,
  ) {
    this.leases = new Leases(connection.redis, this.id);
    this.patienceMs = options.patienceMs ?? 60_000;
    this.unlisten = onAbort([options.signal], (reason) => this.closing.abort(reason));
  }

  async listen(): Promise<void> {
    this.listener.redis.on('message', (_channel: string, text: string) => {
      const { data } = news.safeParse(parseJson(text));
      if (data) this.submissions.get(data.job)?.submission.hear(data);
    });
    const subscribed = this.listener.redis.subscribe(names.channel(this.id));
    await orAbort(Promise.all([subscribed, this.queueFor().waitUntilReady()]), this.closing.signal);
    // The listener writes nothing, so it would never learn by itself that its server is no longer the primary.
    this.connection.redis.on('reconnecting', () => {
      if (this.listener.redis.status === 'ready') this.listener.redis.disconnect(true);
    });
    // A program that never closes us must still end. Each job's own timer keeps the process alive.
    for (const { redis } of [this.connection, this.listener]) {
      redis.stream.unref();
      redis.on('connect', () => redis.stream.unref());
    }
  }

  async evaluate(assignment: Assignment): Promise<Uint8Array> {
    checkSize('job', assignment.job.length, MAX_JOB_BYTES);
    this.closing.signal.throwIfAborted();
    const submission = new Submission(this, this.queueFor(assignment.model?.digest), assignment);
    const ended = submission.run(this.closing.signal);
    this.submissions.set(submission.id, { submission, ended });
    return ended.finally(() => this.submissions.delete(submission.id));
  }

  /** If this fails, the ciphertexts expire. */
  release(digests: readonly string[], stranger?: string): void {
    this.leases.release(digests.map((digest) => ciphertextId(digest, stranger))).catch(() => {});
  }

  async countWorkers(model: string): Promise<number> {
    const { redis, downFor } = this.connection;
    return downFor === undefined ? countSignedIn(redis, model) : 0;
  }

  /** One job's keys at a time, so that jobs that start together do not all upload the same ones. */
  sendKeys({ keys, readKey }: Assignment, signal: AbortSignal): Promise<void> {
    const { redis } = this.connection;
    const sent = this.keyUploads.then(async () => {
      const there = await Promise.all(keys.map(({ digest }) => redis.pexpire(names.key(digest), KEY_LIFE_MS)));
      const missing = keys.filter((_, i) => !there[i]);
      if (missing.length > 0) this.report(`Sending evaluation keys to ${this.connection.address}.`);
      for (const key of missing) {
        signal.throwIfAborted();
        await writeKeyBlob(redis, names.key(key.digest), { readKey }, key, { lifeMs: KEY_LIFE_MS, signal });
      }
    });
    this.keyUploads = sent.catch(() => {});
    return sent;
  }

  get anyRunning(): boolean {
    return [...this.submissions.values()].some(({ submission }) => submission.running);
  }

  report(message: string): void {
    this.options.onProgress?.({ status: 'waiting', message });
  }

  async close(): Promise<void> {
    this.unlisten();
    this.closing.abort(new CiphermaxError('CLOSED', 'The connection to the queue was closed. Open it again.'));
    await Promise.allSettled([...this.submissions.values()].map(({ ended }) => ended));
    const queues = [...this.queues.values()];
    await atMost(1000, Promise.allSettled([this.leases.release(), ...queues.map((queue) => queue.close())]));
    this.connection.close();
    this.listener.close();
  }

  private queueFor(model?: string): JobQueue {
    if (!this.queues.has(model)) this.queues.set(model, new JobQueue(this.connection, { model }));
    return this.queues.get(model)!;
  }
}
