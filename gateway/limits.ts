import type { Limits } from '../models/remote/protocol.js';
import { CiphermaxError } from '../support/errors.js';

/** For a user who has none of their own. The keys of one model take 3 to 5 GB. */
export const DEFAULT_LIMITS: Limits = {
  keyBytes: 10e9,
  conversations: 16,
  jobs: 4,
  prefixTokens: 1024,
  workerSeconds: 86_400,
};

export const ASK_OWNER = "ask the gateway's owner for more";

/** A limit that passes with time. */
export class OverLimit extends CiphermaxError {
  constructor(
    message: string,
    readonly retrySeconds?: number,
  ) {
    super('OVER_LIMIT', message);
  }
}

/** The same words for what never was, what has expired, and what is another user's. */
export function notFound(what: string): CiphermaxError {
  return new CiphermaxError('NOT_FOUND', `You have no such ${what} on this gateway. It may have expired.`);
}
