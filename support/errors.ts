/** Codes that blame the caller's input. The command line exits with 2 on these, and a queue does not retry them. */
const INPUT_CODES = [
  'BAD_ARGUMENT',
  'BAD_FILE',
  'UNKNOWN_VERSION',
  'WRONG_KEY',
  'MISSING_KEY',
  'OUT_OF_RANGE',
  'TOO_LARGE',
  'CANNOT_PLAN',
  'UNSUPPORTED_MODEL',
  'INSECURE_PARAMETERS',
] as const;

export type ErrorCode =
  | (typeof INPUT_CODES)[number]
  | 'MISSING_PACKAGE'
  | 'NO_ADDON'
  | 'DEVICE_FAILED'
  | 'OUT_OF_MEMORY'
  | 'OUT_OF_DISK'
  | 'FILE_CHANGED'
  | 'QUEUE_FAILED'
  | 'TIMED_OUT'
  | 'BAD_RESULT'
  | 'UNAUTHORIZED'
  | 'NOT_FOUND'
  | 'CONFLICT'
  | 'OVER_LIMIT'
  | 'UNAVAILABLE'
  | 'CLOSED';

/** A failure that the user can mend. The message names the cause and the remedy, and never a key or a prompt. */
export class CiphermaxError extends Error {
  override readonly name = 'CiphermaxError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function isBadInput(error: unknown): error is CiphermaxError {
  return error instanceof CiphermaxError && (INPUT_CODES as readonly string[]).includes(error.code);
}

/** The one wording for an argument of the wrong kind. */
export function badArgument(name: string, expected: string, received: unknown): CiphermaxError {
  const shown = typeof received === 'string' || Array.isArray(received) ? JSON.stringify(received) : String(received);
  return new CiphermaxError('BAD_ARGUMENT', `Expected ${name} to be ${expected}, received ${shown.slice(0, 80)}.`);
}

export function closedError(): CiphermaxError {
  return new CiphermaxError('CLOSED', 'This has been closed, and takes no more calls. Open another.');
}
