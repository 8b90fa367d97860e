// A worker in this process, on a thread of its own, so that the caller's event loop stays free.
import { once } from 'node:events';
import type { Worker as Thread } from 'node:worker_threads';
import { CiphermaxError, closedError } from '../support/errors.js';
import { startThread } from '../support/threads.js';
import type { RunnerOptions } from './runner.js';
import { linkSignals, orAbort } from '../support/signals.js';
import { errorOf, transferOf, type FromThread, type ThreadSetup, type ToThread } from './thread-messages.js';
import type { Assignment, Worker } from './worker.js';

export interface LocalWorkerOptions extends RunnerOptions {
  /** The parameters whose ring is opened at once. A job names its own. */
  readonly params?: string;
}

class LocalWorker implements Worker {
  description = '';
  private readonly abort = new Int32Array(new SharedArrayBuffer(4));
  private readonly thread: Thread;
  private readonly ended = new AbortController();
  private readonly exited: Promise<unknown>;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(entry: URL, { params, device, threads, kernels, keyCacheBytes }: LocalWorkerOptions) {
    const workerData: ThreadSetup = { options: { device, threads, kernels, keyCacheBytes }, params, abort: this.abort };
    this.thread = startThread(entry, workerData);
    this.exited = new Promise((resolve) => this.thread.once('exit', resolve));
    this.thread.on('error', (cause) => {
      const message = `The evaluating thread failed: ${cause.message}. Start again.`;
      this.ended.abort(new CiphermaxError('DEVICE_FAILED', message, { cause }));
    });
  }

  async open(): Promise<void> {
    const [message] = (await once(this.thread, 'message')) as [FromThread];
    if (message.type === 'failed') throw errorOf(message);
    if (message.type === 'opened') this.description = message.description;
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
    this.thread.ref();
    this.send({ type: 'close' });
    await this.exited;
  }

  /** Ends only when the thread is free again. */
  private async run({ job, keys, readKey, onProgress }: Assignment, stop: AbortController): Promise<Uint8Array> {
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
    try {
      this.send({ type: 'run', job, keys: keys.map(({ name, digest }) => ({ name, digest })) }, job);
      return await finished;
    } finally {
      stop.signal.removeEventListener('abort', interrupt);
      thread.off('message', listener).off('exit', exit).unref();
    }
  }

  private send(message: ToThread, bytes?: Uint8Array): void {
    this.thread.postMessage(message, transferOf(bytes));
  }
}

/** `entry` is a module that calls `serveOnThread`. */
export async function startLocalWorker(
  entry: URL,
  options: LocalWorkerOptions = {},
): Promise<Worker & { description: string }> {
  const worker = new LocalWorker(entry, options);
  try {
    await worker.open();
  } catch (error) {
    await worker.close();
    throw error;
  }
  return worker;
}
