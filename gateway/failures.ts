// What a user is told of a failure. Messages from workers and the disk name the owner's paths and hosts, and stay in the log.
import { type RemoteFailure, STATUS_OF } from '../models/remote/protocol.js';
import { CiphermaxError, isBadInput } from '../support/errors.js';

const SMALLER = 'Shorten the text, or send fewer texts together.';
const MALFORMED = 'A key or a ciphertext of this call is malformed. Delete the key set, and send the keys again.';
const OWNERS_FAULT = "The gateway or its workers failed. Try again, and tell the gateway's owner if it lasts.";

const WORDS: Readonly<Record<string, string>> = {
  BAD_FILE: MALFORMED,
  WRONG_KEY: MALFORMED,
  MISSING_KEY: 'The gateway no longer has a key of this call. Make the call again.',
  TOO_LARGE: `A job of this call is too large for the gateway's workers. ${SMALLER}`,
  OUT_OF_MEMORY: `A worker ran out of memory with this call. ${SMALLER}`,
  OUT_OF_DISK: "The gateway's disk is full. Tell its owner.",
};

const isOwnCode = (code: string): code is keyof typeof STATUS_OF => Object.hasOwn(STATUS_OF, code);

/** For a failure behind the gateway. */
export function failureForUser(error: unknown): RemoteFailure {
  if (!(error instanceof CiphermaxError)) return { code: 'QUEUE_FAILED', message: OWNERS_FAULT };
  if (isOwnCode(error.code)) return { code: error.code, message: error.message };
  if (Object.hasOwn(WORDS, error.code)) return { code: error.code, message: WORDS[error.code] };
  return { code: error.code === 'DEVICE_FAILED' ? error.code : 'QUEUE_FAILED', message: OWNERS_FAULT };
}

/** For a request that failed, by our own checks or by Fastify's. Neither writes a path into its message. */
export function answerTo(error: unknown): { status: number; failure: RemoteFailure } {
  const { statusCode = 500, message } = error as { statusCode?: number; message: string };
  const told = (status: number, code: string): { status: number; failure: RemoteFailure } => ({
    status,
    failure: { code, message: message.slice(0, 1000) },
  });
  if (error instanceof CiphermaxError && isOwnCode(error.code)) return told(STATUS_OF[error.code], error.code);
  if (isBadInput(error) && error.cause === undefined) return told(error.code === 'TOO_LARGE' ? 413 : 400, error.code);
  if (isBadInput(error) && error.code === 'TOO_LARGE') return told(413, error.code);
  if (statusCode < 500) return told(statusCode, statusCode === 413 ? 'TOO_LARGE' : 'BAD_ARGUMENT');
  return { status: 500, failure: failureForUser(isBadInput(error) ? undefined : error) };
}
