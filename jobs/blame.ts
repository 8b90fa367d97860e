// A client must not try its inputs one by one after a failure that a worker chose: that shows which input mattered.
import { CiphermaxError } from '../support/errors.js';

const afterSending = new WeakSet<object>();

/** Notes an error that arose once a job had left the client. A worker can choose its code, so the code proves nothing. */
export function blameOnWorker(error: unknown): never {
  if (typeof error === 'object' && error !== null) afterSending.add(error);
  throw error;
}

export function workerMayHaveCaused(error: unknown): boolean {
  return afterSending.has(error as object) || (error instanceof CiphermaxError && error.code === 'BAD_RESULT');
}
