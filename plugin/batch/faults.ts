// Whose fault a failure in a batch is.
import { workerMayHaveCaused } from '../../jobs/blame.js';
import { CiphermaxError, type ErrorCode } from '../../support/errors.js';

/** What a prompt can cause by itself. Any other failure would hit them all, and stops the batch. */
const PROMPT_FAULTS: readonly ErrorCode[] = ['BAD_ARGUMENT', 'OUT_OF_RANGE', 'TOO_LARGE', 'CANNOT_PLAN'];
/** What a smaller group may escape, whatever its prompts say. */
const SIZE_FAULTS: readonly ErrorCode[] = ['TOO_LARGE', 'CANNOT_PLAN', 'OUT_OF_MEMORY'];

const hasCode = (error: unknown, codes: readonly ErrorCode[]): error is CiphermaxError =>
  error instanceof CiphermaxError && codes.includes(error.code);

/** A worker can choose the code of its error, so only what the client finds is held against a prompt. */
export function isPromptFault(error: unknown): error is CiphermaxError {
  return hasCode(error, PROMPT_FAULTS) && !workerMayHaveCaused(error);
}

export function isAlarm(error: unknown): error is CiphermaxError & { readonly code: 'OUT_OF_RANGE' } {
  return isPromptFault(error) && error.code === 'OUT_OF_RANGE';
}

export function isSizeFault(error: unknown): error is CiphermaxError {
  return hasCode(error, SIZE_FAULTS);
}

/** For an error that arose in the clear, on one prompt alone. If the host or its runtime threw it, the prompt is at fault. */
export function failureInTheClear(cause: unknown): CiphermaxError {
  if (cause instanceof CiphermaxError) return cause;
  const reason = String(cause instanceof Error ? cause.message : cause).replace(/\.\s*$/, '');
  const remedy = 'Check that the model takes it without encryption.';
  return new CiphermaxError('BAD_ARGUMENT', `The model failed on this prompt: ${reason}. ${remedy}`, { cause });
}

/** An engine opens within the first step, whose prompts are not to blame if it cannot. So that stops the batch. */
export function orStop<Args extends unknown[], Engine>(
  open: (...args: Args) => Promise<Engine>,
  stop: AbortController,
): typeof open {
  return (...args) =>
    open(...args).catch((error: unknown) => {
      stop.abort(error);
      throw error;
    });
}
