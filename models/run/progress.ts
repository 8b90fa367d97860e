import type { Listeners } from '../../support/progress.js';
import type { StagePlan } from '../compile/stage-plan.js';

type Stages = readonly Pick<StagePlan, 'seconds'>[];

/** Hears of each job: its stages, the number of its first, and how much of it is done. */
export type ReportProgress = (job: Stages, first: number, fraction: number) => void;

export const secondsOf = (stages: Stages): number => stages.reduce((total, { seconds }) => total + seconds, 0);

/** Turns the progress of jobs into that of a token. The time left is the estimate, corrected by the pace so far. */
export class ModelProgress {
  /** Measured over estimated seconds. */
  private pace = 1;

  constructor(private readonly layers: number) {}

  start(token: number, stages: Stages, { onProgress }: Listeners): ReportProgress {
    const { layers } = this;
    const total = secondsOf(stages);
    const started = performance.now();
    return (job, first, fraction) => {
      const inJob = fraction * secondsOf(job);
      const done = secondsOf(stages.slice(0, stages.indexOf(job[0]))) + inJob;
      // The start of a job is mostly the loading of keys, which says little about the rest.
      if (done > total / 10) this.pace = (performance.now() - started) / 1000 / done;
      const finished = job.filter((_, i) => secondsOf(job.slice(0, i + 1)) < inJob).length;
      const layer = Math.min(layers, first + finished + 1);
      onProgress?.({
        status: 'model',
        token,
        layer,
        layers,
        fraction: Math.min(1, done / total),
        secondsLeft: Math.max(0, this.pace * (total - done)),
      });
    };
  }
}
