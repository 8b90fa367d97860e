// The queues that a worker takes jobs from: the common one, and one for each of its models.
import { type Job, Worker as BullWorker } from 'bullmq';
import type { Redis } from 'ioredis';
import type { Connection } from './connection.js';
import { LenientJob } from './job-queue.js';
import { KEPT_FAILURES, queueOf } from './protocol.js';

/** After this many dead workers the job itself is the likely cause, and one more death fails it. */
const MAX_STALLS = 3;
/** The longest that an idle worker takes to notice that it should stop. */
const IDLE_SECONDS = 1;

export interface TakenJob {
  readonly job: Job;
  /** Absent for a job of the common queue. */
  readonly model?: string;
}

export interface SourceOptions {
  /** The worker's id. */
  readonly name: string;
  readonly models: readonly string[];
  readonly lockMs: number;
  readonly onError: (error: Error) => void;
}

export class JobSources {
  /** The one that has waited longest for its turn is first. */
  private readonly sources: JobSource[];
  /** BullMQ can wait on one queue only, so this connection waits on several. */
  private readonly waiter?: Redis;

  constructor(connection: Connection, options: SourceOptions) {
    const { models, onError } = options;
    this.sources = [undefined, ...models].map((model) => new JobSource(connection, model, options));
    for (const source of this.sources) source.on('error', onError);
    if (models.length > 0) this.waiter = connection.redis.duplicate().on('error', onError);
  }

  async start(): Promise<void> {
    await Promise.all(this.sources.map((source) => source.startStalledCheckTimer()));
  }

  /** The queues take turns, so that none starves another. When all are empty, this gives nothing, perhaps after a while. */
  async next(token: string, { waits }: { readonly waits: boolean }): Promise<TakenJob | undefined> {
    const { sources, waiter } = this;
    for (const source of [...sources]) {
      sources.push(sources.shift()!);
      const job = await source.getNextJob(token, { block: waits && !waiter });
      if (job) return { job, model: source.model };
    }
    // BullMQ adds to a queue's marker whenever a job is ready there.
    if (waits) await waiter?.bzpopmin(...sources.map((source) => source.toKey('marker')), IDLE_SECONDS);
    return undefined;
  }

  async close(): Promise<void> {
    this.waiter?.disconnect();
    await Promise.all(this.sources.map((source) => source.close(true)));
  }
}

class JobSource extends BullWorker {
  constructor(
    { redis }: Connection,
    readonly model: string | undefined,
    { name, lockMs }: SourceOptions,
  ) {
    super(queueOf(model).name, null, {
      connection: redis,
      prefix: queueOf(model).prefix,
      name,
      drainDelay: IDLE_SECONDS,
      lockDuration: lockMs,
      stalledInterval: Math.ceil(lockMs / 4),
      maxStalledCount: MAX_STALLS,
      removeOnComplete: { count: 0 },
      removeOnFail: KEPT_FAILURES,
    });
  }

  protected override get Job(): typeof Job {
    return LenientJob;
  }
}
