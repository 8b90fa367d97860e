// Holds a job to a worker's ceiling on work, and shows all along that the worker is alive.
import type { Params } from '../he/params.js';
import { millisecondsOf, type Work } from '../he/ring/work.js';
import { CiphermaxError } from '../support/errors.js';
import type { Meter } from './program.js';

export class WorkMeter {
  private inTheClearMs = 0;

  constructor(
    private readonly params: Params,
    private readonly maxSeconds = Infinity,
    private readonly checkAbort?: () => void,
  ) {}

  /** For the job's program. */
  readonly spend: Meter = (milliseconds) => {
    this.inTheClearMs += milliseconds;
    this.check(0);
  };

  /** For the dry run, with its tally so far. */
  readonly watch = (work: Work): void => this.check(millisecondsOf(this.params, work));

  private check(ringMs: number): void {
    this.checkAbort?.();
    if (this.inTheClearMs + ringMs <= 1000 * this.maxSeconds) return;
    throw new CiphermaxError(
      'TOO_LARGE',
      `This job is more work than the ${this.maxSeconds} s of one core, by estimate, that this worker allows. ` +
        'Split the program, shorten the public prefix, or start the workers with a higher --max-work.',
    );
  }
}
