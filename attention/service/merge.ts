import type { SoftmaxService } from './service.js';
import { badArgument } from '../../support/errors.js';
import { RequestPool } from './request-pool.js';

const DEFAULT_MERGE_WAIT_MS = 20;
const MAX_MERGE_WAIT_MS = 60_000;
/** The part of its last call's duration that a caller without company waits at most. */
const LONE_WAIT_SHARE = 0.02;

/** Makes requests that come within `waitMs` of the first share their jobs. With 0, each goes alone and at once. */
export function mergeRequests(service: SoftmaxService, waitMs: number = DEFAULT_MERGE_WAIT_MS): SoftmaxService {
  if (typeof waitMs !== 'number' || !(waitMs >= 0 && waitMs <= MAX_MERGE_WAIT_MS)) {
    throw badArgument('mergeWait', `a number of milliseconds from 0 to ${MAX_MERGE_WAIT_MS}`, waitMs);
  }
  if (waitMs === 0) return service;
  const pool = new RequestPool(service);
  let cancel: (() => void) | undefined;
  let nextWaitMs = waitMs;
  let open = 0;
  let hadCompany = false;

  function send(): void {
    cancel?.();
    cancel = undefined;
    pool.send();
  }

  function schedule(ms: number): () => void {
    // A timer takes a millisecond at the least.
    if (ms < 1) return clearImmediate.bind(undefined, setImmediate(send));
    return clearTimeout.bind(undefined, setTimeout(send, ms));
  }

  return {
    simulated: service.simulated,
    async run(request) {
      open++;
      hadCompany = open > 1;
      const result = pool.add(request);
      cancel ??= schedule(hadCompany ? waitMs : nextWaitMs);
      const started = performance.now();
      try {
        return await result;
      } finally {
        open--;
        nextWaitMs = hadCompany ? waitMs : Math.min(waitMs, LONE_WAIT_SHARE * (performance.now() - started));
      }
    },
    close() {
      // The service knows how to end what it has been given.
      send();
      return service.close();
    },
  };
}
