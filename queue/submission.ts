// One job as its client sees it. The client keeps the job's bytes until it has the result, and trusts only what it
// finds in Redis: a result ends the job, a failure is final, and whatever has vanished is sent again.
import { randomUUID } from 'node:crypto';
import type { Queue } from 'bullmq';
import { onAbort, orAbort } from '../support/signals.js';
import type { Assignment } from '../jobs/worker.js';
import { readBlob, writeBlob, writeKeyBlob } from './blobs.js';
import { type Cargo, outlinedCargo, wholeCargo } from './cargo.js';
import { CiphertextBlobs } from './ciphertext-blobs.js';
import { type Connection, isRedisFull } from './connection.js';
import type { Leases } from './leases.js';
import { KEPT_FAILURES, KEY_LIFE_MS, LEASE_MS, MAX_JOB_BYTES, names, queueFailed, readFailure } from './protocol.js';
import { type News, shortDigest, type Ticket, TICKET_VERSION } from './protocol.js';
import { countSignedIn } from './roster.js';
import { atMost, repeat } from './waiting.js';

const POLL_MS = 1000;
const MAX_SENDS = 10;
/** How often workers try a job that fails by their own fault. */
const ATTEMPTS = 3;
/** Another client's upload can fill Redis for a moment. */
const MAX_FULL_POLLS = 5;
const TIDY_MS = 1000;

/** What the jobs of one client share. */
export interface Sender {
  readonly id: string;
  readonly connection: Connection;
  readonly leases: Leases;
  readonly patienceMs: number;
  readonly anyRunning: boolean;
  sendKeys(assignment: Assignment, signal: AbortSignal): Promise<void>;
  /** The worker that had a stranger's last job of a model. */
  readonly homes: Map<string, string>;
  report(waitingFor: string): void;
}

function noWorker(address: string, model?: string): string {
  if (!model) return `Waiting for a worker: none serves ${address}. Start \`ciphermax worker\`.`;
  const remedy = 'Start `ciphermax worker --model DIR/server` with the server half of the same compile.';
  return `Waiting for a worker with the model ${shortDigest(model)}: none serves ${address}. ${remedy}`;
}

export class Submission {
  readonly id = randomUUID();
  /** Whether a worker had the job when we last looked. */
  running = false;
  private readonly input = names.input(this.id);
  private readonly result = names.result(this.id);
  private readonly stop = new AbortController();
  private readonly cargo: Cargo;
  /** Keys that are being sent, and those that have been. */
  private readonly passing = { sending: new Set<string>(), names: new Set<string>() };
  private failed = false;
  private fullPolls = 0;
  private heardAt = 0;
  private wake = (): void => {};

  constructor(
    private readonly sender: Sender,
    private readonly queue: Queue<Ticket>,
    private readonly assignment: Assignment,
  ) {
    const { job, model } = assignment;
    const blobs = new CiphertextBlobs(
      sender.connection.redis,
      { client: sender.id, stranger: model?.stranger },
      this.stop.signal,
    );
    this.cargo = model ? outlinedCargo(job, model, blobs, sender.leases) : wholeCargo(job);
  }

  async run(closing: AbortSignal): Promise<Uint8Array> {
    const { queue, cargo } = this;
    const { connection } = this.sender;
    const { redis } = connection;
    const abort = (reason: unknown): void => this.stop.abort(reason);
    const undo = [
      onAbort([closing, this.assignment.signal], abort),
      repeat(POLL_MS, async () => this.tick(), abort),
      repeat(
        LEASE_MS / 10,
        () => this.renew(),
        () => {},
      ),
    ];
    try {
      return await orAbort(this.follow(), this.stop.signal);
    } catch (error) {
      throw error instanceof Error && error.name === 'ReplyError' ? connection.explain(error) : error;
    } finally {
      undo.forEach((step) => step());
      cargo.lease?.end();
      this.wake();
      // A worker that holds the job sees its input go, and drops it. A failed job stays for `ciphermax status`.
      await atMost(
        TIDY_MS,
        Promise.all([
          redis.unlink(this.input, this.result, ...this.passing.names),
          this.failed || queue.remove(this.id),
        ]),
      );
    }
  }

  hear({ progress, needs, worker }: News): void {
    const stranger = this.assignment.model?.stranger;
    if (stranger && worker) this.sender.homes.set(this.series, worker);
    if (stranger && needs) return void this.passKey(needs).catch((error: unknown) => this.stop.abort(error));
    if (!progress) return this.wake();
    this.heardAt = performance.now();
    this.running = true;
    try {
      this.assignment.onProgress?.(progress);
    } catch (error) {
      this.stop.abort(error);
    }
  }

  private get series(): string {
    const { model } = this.assignment;
    return `${model?.digest}:${model?.stranger}`;
  }

  /** The worker removes it once it has read it. */
  private async passKey(digest: string): Promise<void> {
    const { sending, names: sent } = this.passing;
    const key = this.assignment.keys.find((offered) => offered.digest === digest);
    if (!key || sending.has(digest)) return;
    const { redis } = this.sender.connection;
    const name = names.passingKey(this.id, digest);
    this.running = true;
    sending.add(digest);
    sent.add(name);
    try {
      const options = { lifeMs: LEASE_MS, onlyBeside: this.input, signal: this.stop.signal };
      await writeKeyBlob(redis, name, this.assignment, key, options);
    } finally {
      sending.delete(digest);
    }
  }

  /** Whatever the job needs stays in Redis for as long as it waits or runs. */
  private renew(): Promise<unknown> {
    const { redis } = this.sender.connection;
    const kept = this.assignment.model?.stranger ? [] : this.assignment.keys;
    return Promise.all([
      this.cargo.lease?.renew(),
      ...[this.input, this.result].map((name) => redis.pexpire(name, LEASE_MS)),
      ...kept.map(({ digest }) => redis.pexpire(names.key(digest), KEY_LIFE_MS)),
    ]);
  }

  private tick(): void {
    const { connection, patienceMs } = this.sender;
    const { downFor, address } = connection;
    if (downFor === undefined) return this.wake();
    if (downFor > patienceMs) throw connection.outage();
    this.sender.report(`Waiting for Redis at ${address} to come back.`);
  }

  private async follow(): Promise<Uint8Array> {
    for (let sends = 0; sends < MAX_SENDS; sends++) {
      await this.send();
      const result = await this.awaitResult();
      if (result) return result;
    }
    throw queueFailed(`A job vanished from Redis ${MAX_SENDS} times. Check whether it restarts or is being flushed.`);
  }

  private async send(): Promise<void> {
    const { sender, assignment } = this;
    const { redis } = sender.connection;
    const { signal } = this.stop;
    signal.throwIfAborted();
    const stranger = assignment.model?.stranger;
    if (!stranger) await sender.sendKeys(assignment, signal);
    await this.cargo.send();
    if (!(await redis.pexpire(this.input, LEASE_MS))) {
      await writeBlob(redis, this.input, this.cargo.input, { lifeMs: LEASE_MS, signal });
    }
    signal.throwIfAborted();
    const keys = assignment.keys.map(({ name, digest }) => ({ name, digest }));
    const prefers = stranger && sender.homes.get(this.series);
    const keeper = assignment.model?.keeper;
    const ticket: Ticket = { version: TICKET_VERSION, client: sender.id, keys, stranger, prefers, keeper };
    // The fixed id makes it harmless to add the job twice, as a reconnection may.
    const options = { jobId: this.id, attempts: ATTEMPTS, removeOnComplete: true, removeOnFail: KEPT_FAILURES };
    await this.queue.add(assignment.model ? 'model' : 'softmax', ticket, { ...options, stackTraceLimit: 0 });
    this.heardAt = performance.now();
  }

  /** Undefined if the job has gone and left no whole result. */
  private async awaitResult(): Promise<Uint8Array | undefined> {
    const { queue } = this;
    const { redis } = this.sender.connection;
    const { signal } = this.stop;
    for (;;) {
      signal.throwIfAborted();
      const woken = new Promise<void>((resolve) => (this.wake = resolve));
      // A worker stores the result before it ends the job, so look in the other order.
      const state = await queue.getJobState(this.id);
      const stored = await readBlob(redis, this.result, { kind: 'result', maxBytes: MAX_JOB_BYTES, signal });
      const result = stored && (await this.cargo.receive(stored));
      // No worker evaluates a job that has a result.
      if (stored && !result) await redis.unlink(this.result);
      if (stored || state === 'unknown') return result;
      if (state === 'failed') {
        const job = await queue.getJob(this.id);
        if (!job) return undefined;
        this.failed = true;
        throw readFailure(job.failedReason ?? '');
      }
      this.running = state === 'active';
      if (performance.now() - this.heardAt > POLL_MS / 2) await this.explainSilence();
      await woken;
    }
  }

  private async explainSilence(): Promise<void> {
    const { sender } = this;
    const { redis, address } = sender.connection;
    if (!this.running) await this.checkRoom();
    const model = this.assignment.model?.digest;
    const workers = await countSignedIn(redis, model);
    if (this.stop.signal.aborted) return;
    if (workers === 0) sender.report(noWorker(address, model));
    else if (!sender.anyRunning) sender.report('Waiting for a worker to become free.');
  }

  /** A full Redis hands out no jobs, and only a write shows that it is full. */
  private async checkRoom(): Promise<void> {
    try {
      await this.sender.connection.redis.set(names.writeTest, '', 'PX', 1);
      this.fullPolls = 0;
    } catch (error) {
      this.fullPolls++;
      if (!isRedisFull(error) || this.fullPolls >= MAX_FULL_POLLS) throw error;
    }
  }
}
