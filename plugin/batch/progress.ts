import type { Listeners, Progress } from '../../support/progress.js';
import type { PromptId } from './prompt.js';

interface Pace {
  /** Prompts that have their line. */
  readonly finished: number;
  /** Of a member that runs to its full length. */
  readonly stepsEach: number;
  /** With several groups at once, a step's own progress belongs to no member in particular. */
  readonly atOnce: number;
}

/** One softmax or step says little about a batch, so the batch's own progress takes its place. */
export class BatchProgress {
  private pace: Pace = { finished: 0, stepsEach: 1, atOnce: 1 };
  /** The steps that each running member has behind it. */
  private readonly steps = new Map<PromptId, number>();

  constructor(
    private readonly total: number,
    private readonly onProgress: Listeners['onProgress'],
  ) {}

  /** The model's `onProgress`. */
  readonly hear = (progress: Progress): void => {
    if (progress.status === 'model') this.report(this.pace.atOnce > 1 ? 0 : progress.fraction);
    else if (progress.status === 'softmax') this.report();
    else this.onProgress?.(progress);
  };

  start(pace: Pace): void {
    this.pace = pace;
    this.report();
  }

  begin(id: PromptId): void {
    this.steps.set(id, 0);
  }

  step(id: PromptId): void {
    const steps = this.steps.get(id);
    if (steps !== undefined) this.steps.set(id, steps + 1);
    this.report();
  }

  /** The prompt has stopped without a line. */
  drop(id: PromptId): void {
    this.steps.delete(id);
  }

  finish(id: PromptId): void {
    this.steps.delete(id);
    this.pace = { ...this.pace, finished: this.pace.finished + 1 };
    this.report();
  }

  /** `within` is the part of the current step that is done. */
  private report(within = 0): void {
    const { total } = this;
    const { finished, stepsEach } = this.pace;
    const begun = [...this.steps.values()].reduce((sum, steps) => sum + Math.min(1, (steps + within) / stepsEach), 0);
    this.onProgress?.({ status: 'batch', finished, total, fraction: (finished + begun) / total });
  }
}
