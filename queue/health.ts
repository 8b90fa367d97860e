import { CiphermaxError } from '../support/errors.js';
import type { Ending } from './attempt.js';

const FIRST_PAUSE_MS = 1000;
const LONGEST_PAUSE_MS = 30_000;
const MAX_DEVICE_FAILURES = 5;

/** A broken worker fails fast, and would use up every job's attempts before a sound one became free. */
export class Health {
  private failures = 0;
  private deviceFailures = 0;

  /** For how long to take no job. Throws for a dead device or an overwritten model, so that a supervisor starts afresh. */
  pauseAfter(ending?: Ending): number {
    if (ending?.outcome === 'done') this.failures = this.deviceFailures = 0;
    if (ending?.outcome !== 'failed') return 0;
    if (ending.error?.code === 'FILE_CHANGED') throw ending.error;
    if (ending.error?.code === 'DEVICE_FAILED') this.deviceFailures++;
    if (this.deviceFailures >= MAX_DEVICE_FAILURES) {
      const message = `The device failed ${MAX_DEVICE_FAILURES} times in a row, last with: ${ending.error?.message}`;
      throw new CiphermaxError('DEVICE_FAILED', message);
    }
    return Math.min(FIRST_PAUSE_MS * 2 ** this.failures++, LONGEST_PAUSE_MS);
  }
}
