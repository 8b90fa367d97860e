import { setMaxListeners } from 'node:events';

/** Calls back when any of the signals is aborted, even already. Returns the function that stops listening. */
export function onAbort(signals: readonly (AbortSignal | undefined)[], react: (reason: unknown) => void): () => void {
  const present = signals.filter((signal) => signal !== undefined);
  // Without a signal, this would lift the limit of every emitter.
  if (present.length > 0) setMaxListeners(0, ...present);
  const listener = (): void => react(present.find(({ aborted }) => aborted)!.reason);
  if (present.some(({ aborted }) => aborted)) listener();
  else for (const signal of present) signal.addEventListener('abort', listener);
  return () => present.forEach((signal) => signal.removeEventListener('abort', listener));
}

/**
 * Runs `body` with a controller that follows any of the signals. AbortSignal.any would keep memory for each call, for
 * as long as the longest-lived signal.
 */
export async function linkSignals<T>(
  signals: readonly (AbortSignal | undefined)[],
  body: (stop: AbortController) => Promise<T>,
): Promise<T> {
  const stop = new AbortController();
  setMaxListeners(0, stop.signal);
  const unlisten = onAbort(signals, (reason) => stop.abort(reason));
  try {
    return await body(stop);
  } finally {
    unlisten();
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
