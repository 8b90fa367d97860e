// Calls functions on a thread of their own, so that planning and simulating leave the event loop free.
import { parentPort, type Worker as Thread } from 'node:worker_threads';
import { closedError } from '../support/errors.js';
import { orAbort } from '../support/signals.js';
import { startThread } from '../support/threads.js';
import { errorOf, failureOf, type Failure } from './thread-messages.js';

/** Arguments and results are plain data. */
type Functions = Record<string, (...args: never[]) => unknown>;

type Call = { readonly id: number; readonly name: string; readonly args: never[] };
type Answer = { readonly id: number; readonly value?: unknown; readonly failure?: Failure };

/** The body of the thread's entry. */
export function serveCalls(functions: Functions): void {
  parentPort!.on('message', ({ id, name, args }: Call) => {
    try {
      parentPort!.postMessage({ id, value: functions[name](...args) });
    } catch (error) {
      parentPort!.postMessage({ id, failure: failureOf(error) });
    }
  });
}

export class RemoteCalls<T extends Functions> {
  private readonly thread: Thread;
  private readonly waiting = new Map<number, (answer: Answer) => void>();
  private readonly ended = new AbortController();
  private calls = 0;

  /** `setup` is kept, since it may own open files that the thread reads. */
  constructor(
    entry: URL,
    private readonly setup?: unknown,
  ) {
    this.thread = startThread(entry, this.setup);
    this.thread.on('message', (answer: Answer) => this.waiting.get(answer.id)?.(answer));
    this.thread.on('error', (error) => this.ended.abort(error));
    this.thread.unref();
  }

  /** An aborted call rejects at once. Its work goes on until it is done, or until `close`. */
  async call<Name extends keyof T & string>(
    name: Name,
    args: Parameters<T[Name]>,
    signal?: AbortSignal,
  ): Promise<ReturnType<T[Name]>> {
    const { thread, waiting, ended } = this;
    const id = this.calls++;
    const answered = orAbort(new Promise<Answer>((resolve) => waiting.set(id, resolve)), ended.signal);
    try {
      thread.ref();
      thread.postMessage({ id, name, args });
      const { value, failure } = await (signal ? orAbort(answered, signal) : answered);
      if (failure) throw errorOf(failure);
      return value as ReturnType<T[Name]>;
    } finally {
      waiting.delete(id);
      if (waiting.size === 0) thread.unref();
    }
  }

  async close(): Promise<void> {
    this.ended.abort(closedError());
    await this.thread.terminate();
  }
}
