import { setMaxListeners } from 'node:events';

/**
 * Runs `body` with a controller that follows any of the signals. AbortSignal.any would keep memory for each call, for
 * as long as the longest-lived signal.
 */
export async function linkSignals<T>(
  signals: readonly (AbortSignal | undefined)[],
  body: (stop: AbortController) => Promise<T>,
): Promise<T> {
  const stop = new AbortController();
  const sources = signals.filter((signal) => signal !== undefined);
  const follow = (): void => sources.forEach((source) => source.aborted && stop.abort(source.reason));
  setMaxListeners(0, stop.signal, ...sources);
  for (const source of sources) source.addEventListener('abort', follow);
  follow();
  try {
    return await body(stop);
  } finally {
    for (const source of sources) source.removeEventListener('abort', follow);
  }
}

/** Settles as the promise does, or at once when the signal is aborted. */
export function orAbort<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    signal.addEventListener('abort', abort);
    promise.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
    if (signal.aborted) abort();
  });
}
