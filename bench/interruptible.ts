const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/**
 * Runs long work that blocks the thread and leaves nothing to clean up. A signal's listeners would wait for it to end,
 * so meanwhile the signal ends the process.
 */
export function interruptible<T>(work: () => T): T {
  const listeners = SIGNALS.map((name) => process.listeners(name));
  for (const name of SIGNALS) process.removeAllListeners(name);
  try {
    return work();
  } finally {
    SIGNALS.forEach((name, i) => listeners[i].forEach((listener) => process.on(name, listener)));
  }
}
