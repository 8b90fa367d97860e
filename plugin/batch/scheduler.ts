// Runs the prompts of a batch side by side. Each member of a group takes one prompt after another, and the members
// advance in lockstep, so that each of their softmaxes is one request.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { Listeners, Progress } from '../../support/progress.js';
import { onAbort } from '../../support/signals.js';
import type { SoftmaxRequest, SoftmaxResult, SoftmaxService } from '../../attention/service/service.js';
import { CiphermaxError, type ErrorCode } from '../../support/errors.js';
import { Lockstep } from '../../attention/service/lockstep.js';
import { workerMayHaveCaused } from '../../jobs/blame.js';

/** What a prompt can cause by itself. Any other failure would hit them all, and stops the batch. */
const PROMPT_FAULTS: readonly ErrorCode[] = ['BAD_ARGUMENT', 'OUT_OF_RANGE', 'TOO_LARGE', 'CANNOT_PLAN'];

export interface SchedulerOptions extends Listeners {
  /** All prompts of the batch, and those that are left to run. */
  readonly total: number;
  readonly open: number;
  /** The softmax calls of a prompt that runs to its full length. */
  readonly callsEach: number;
}

interface Member {
  readonly group: Lockstep;
  calls: number;
}

export class Scheduler {
  private readonly current = new AsyncLocalStorage<Member>();
  private readonly stop = new AbortController();
  private members: Member[] = [];
  private service?: SoftmaxService;
  private ended = 0;

  constructor(private readonly options: SchedulerOptions) {}

  /** The service for the model, which sends each call to the group of the member that makes it. */
  attach(service: SoftmaxService): SoftmaxService {
    this.service = service;
    return { simulated: service.simulated, run: (request) => this.softmax(request), close: () => service.close() };
  }

  /** The service's `onProgress`. One softmax says little about a batch, so the batch's own progress takes its place. */
  readonly hear = (progress: Progress): void => {
    if (progress.status === 'softmax') this.report();
    else this.options.onProgress?.(progress);
  };

  /** Rejects with the first failure of `work` or of the service, once every member has stopped. */
  async run<T>(
    items: readonly T[],
    { batchSize, groups }: { batchSize: number; groups: number },
    work: (item: T) => Promise<void>,
  ): Promise<void> {
    const count = Math.min(items.length, batchSize * groups);
    const groupCount = Math.ceil(count / batchSize);
    this.members = Array.from({ length: groupCount }, (_, index) => {
      const size = Math.ceil((count - index) / groupCount);
      const group = new Lockstep(this.service!, size);
      return Array.from({ length: size }, () => ({ group, calls: 0 }));
    }).flat();

    let next = 0;
    const drive = async (member: Member): Promise<void> => {
      try {
        while (next < items.length && !this.stop.signal.aborted) {
          await work(items[next++]);
          member.calls = 0;
          this.ended++;
          this.report();
        }
      } catch (error) {
        this.stop.abort(error);
      }
      member.group.leave();
    };
    this.report();
    const unlisten = onAbort([this.options.signal], (reason) => this.stop.abort(reason));
    await Promise.all(this.members.map((member) => this.current.run(member, drive, member)));
    unlisten();
    this.stop.signal.throwIfAborted();
  }

  /** The text for a prompt's `error` line. Throws if the prompt is not to blame, so that a later run tries it again. */
  blameOnPrompt(error: unknown): string {
    this.stop.signal.throwIfAborted();
    if (error instanceof CiphermaxError && !isPromptFault(error)) throw error;
    return error instanceof Error ? error.message : String(error);
  }

  private async softmax(request: SoftmaxRequest): Promise<SoftmaxResult> {
    const member = this.current.getStore()!;
    try {
      const result = await member.group.run({ ...request, signal: this.stop.signal });
      member.calls++;
      this.report();
      return result;
    } catch (error) {
      if (!isPromptFault(error)) this.stop.abort(error);
      throw error;
    }
  }

  private report(): void {
    const { total, open, callsEach, onProgress } = this.options;
    const begun = this.members.reduce((sum, { calls }) => sum + Math.min(1, calls / callsEach), 0);
    const finished = total - open + this.ended;
    onProgress?.({ status: 'batch', finished, total, fraction: (finished + begun) / total });
  }
}

function isPromptFault(error: unknown): boolean {
  return error instanceof CiphermaxError && PROMPT_FAULTS.includes(error.code) && !workerMayHaveCaused(error);
}
