// A worker in this process, on a thread of its own, so that the caller's event loop stays free.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type { Worker as Thread } from 'node:worker_threads';
import { namesGpu } from '../he/ring/device-names.js';
import { CiphermaxError, closedError } from '../support/errors.js';
import { warn } from '../support/progress.js';
import { systemCodeOf } from '../support/file-errors.js';
import { startThread } from '../support/threads.js';
import { awaitBeat, createPulse, watchPulse } from './pulse.js';
import type { RunnerOptions } from './runner.js';
import { linkSignals, orAbort } from '../support/signals.js';
import { errorOf, transferOf, type FromThread, type ThreadSetup, type ToThread } from './thread-messages.js';
import type { Assignment, Residence, Worker } from './worker.js';

export interface LocalWorkerOptions extends RunnerOptions {
  /** The parameters whose ring is opened at once. A job names its own. */
  readonly params?: string;
  /** Plain data for the thread's programs, such as where their models are. */
  readonly served?: unknown;
  /** For how long one operation may take before the device counts as hung. Without it there is no limit. */
  readonly stallMs?: number;
}

const DEVICE_GONE = 'The device does not open again, so restart this process.';
/** Far longer than a sound device takes for one operation, and short enough for a process that is ending. */
const LAST_BEAT_MS = 5000;

export class LocalWorker implements Worker {
  readonly id: string = randomUUID();
  description = '';
  private readonly abort = new Int32Array(new SharedArrayBuffer(4));
  private readonly pulse = createPulse();
  private readonly thread: Thread;
  private readonly broken = new AbortController();
  private readonly ended = new AbortController();
  private readonly exited: Promise<unknown>;
  private readonly stallMs?: number;
  /** Kept, since it may own open files that the thread reads. */
  private readonly setup: ThreadSetup;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(entry: URL, { params, stallMs, served, ...given }: LocalWorkerOptions) {
    const { device, threads, kernels, keyCacheBytes, maxWorkSeconds } = given;
    const options = { id: this.id, device, threads, kernels, keyCacheBytes, maxWorkSeconds };
    this.setup = { options, params, served, abort: this.abort, pulse: this.pulse };
    this.stallMs = stallMs;
    this.thread = startThread(entry, this.setup);
    this.exited = new Promise((resolve) => this.thread.once('exit', resolve));
    this.thread.on('error', (cause) => {
      const heapIsFull = systemCodeOf(cause) === 'ERR_WORKER_OUT_OF_MEMORY';
      const remedy = heapIsFull ? 'Raise --max-old-space-size in NODE_OPTIONS.' : 'Run `ciphermax doctor`.';
      this.fail(`The evaluating thread failed: ${cause.message}. ${remedy}`, cause);
    });
  }

  /** Aborted, with the cause, once this worker can take no more jobs: its thread has died, or its device hangs or is lost. */
  get failure(): AbortSignal {
    return this.broken.signal;
  }

  get residence(): Residence | undefined {
    if (!namesGpu(this.description)) return undefined;
    return { drop: (ids) => this.send({ type: 'drop', ids }) };
  }

  /** Whether the thread is caught in a call to its device. Nothing can stop it there, and Node waits for it at exit. */
  isStuck(): boolean {
    if (this.thread.threadId === -1) return false;
    return !awaitBeat(this.pulse, this.failure.aborted ? 0 : LAST_BEAT_MS);
  }

  async open(onWarning: (message: string) => void = warn): Promise<void> {
    const [message] = (await once(this.thread, 'message')) as [FromThread];
    if (message.type === 'failed') throw errorOf(message);
    if (message.type === 'opened') {
      this.description = message.description;
      for (const warning of message.warnings) onWarning(warning);
    }
    // An idle worker does not keep a program from ending.
    this.thread.unref();
  }

  evaluate(assignment: Assignment): Promise<Uint8Array> {
    return linkSignals([this.ended.signal, assignment.signal], (stop) => {
      const result = this.turn.then(() => this.run(assignment, stop));
      this.turn = result.catch(() => undefined);
      return orAbort(result, stop.signal);
    });
  }

  async close(): Promise<void> {
    this.ended.abort(closedError());
    await this.turn;
    this.send({ type: 'close' });
    if (this.failure.aborted && this.isStuck()) return;
    this.thread.ref();
    await this.exited;
  }

  private fail(message: string, cause?: unknown): void {
    const error = new CiphermaxError('DEVICE_FAILED', message, { cause });
    this.ended.abort(error);
    this.broken.abort(error);
  }

  private watchForStall(): (() => void) | undefined {
    const { stallMs, description } = this;
    if (stallMs === undefined) return undefined;
    const cause = `The device ${description} made no progress for ${stallMs / 1000} s.`;
    const remedy = 'Check it with `ciphermax doctor`, or raise --stall if it is only slow.';
    return watchPulse(this.pulse, stallMs, () => this.fail(`${cause} ${remedy}`));
  }

  /** Ends only when the thread is free again, or never will be. */
  private async run({ job, keys, alone, readKey, onProgress }: Assignment, stop: AbortController): Promise<Uint8Array> {
    const { thread, abort } = this;
    stop.signal.throwIfAborted();
    Atomics.store(abort, 0, 0);
    const interrupt = (): void => void Atomics.store(abort, 0, 1);
    stop.signal.addEventListener('abort', interrupt);
    let listener!: (message: FromThread) => void;
    let exit!: () => void;
    const finished = new Promise<Uint8Array>((resolve, reject) => {
      const answer = async (message: FromThread): Promise<void> => {
        if (message.type === 'done') resolve(message.result);
        else if (message.type === 'failed' && message.deviceGone) this.fail(`${message.message} ${DEVICE_GONE}`);
        else if (message.type === 'failed') reject(errorOf(message));
        else if (message.type === 'progress' && !stop.signal.aborted) onProgress?.(message.progress);
        else if (message.type === 'needKey') {
          const bytes = await orAbort((async () => readKey(message.key))(), stop.signal).catch((e) => stop.abort(e));
          this.send({ type: 'key', bytes: bytes ?? undefined }, bytes ?? undefined);
        }
      };
      listener = (message) => void answer(message).catch((error) => stop.abort(error));
      exit = () => reject(this.ended.signal.reason);
    });
    thread.on('message', listener).on('exit', exit).ref();
    const unwatch = this.watchForStall();
    try {
      this.send({ type: 'run', job, alone, keys: keys.map(({ name, digest, path }) => ({ name, digest, path })) }, job);
      return await orAbort(finished, this.failure);
    } finally {
      unwatch?.();
      stop.signal.removeEventListener('abort', interrupt);
      thread.off('message', listener).off('exit', exit).unref();
    }
  }

  private send(message: ToThread, bytes?: Uint8Array): void {
    this.thread.postMessage(message, transferOf(bytes));
  }
}

/** `entry` is a module that calls `serveOnThread`. */
export async function startLocalWorker(entry: URL, options: LocalWorkerOptions = {}): Promise<LocalWorker> {
  const worker = new LocalWorker(entry, options);
  try {
    await worker.open(options.onWarning);
  } catch (error) {
    await worker.close();
    throw error;
  }
  return worker;
}
