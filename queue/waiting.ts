// While Redis is away its commands neither end nor fail, so whatever must end races them against a signal or a clock.

/** Waits for `work` to end, well or badly, but no longer than `ms`. For tidying up, which expiry would do anyway. */
export function atMost(ms: number, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      resolve();
    };
    const timer = setTimeout(end, ms);
    work.then(end, end);
  });
}

/** Runs `task` every `ms`, and skips turns while it is still busy. Returns the function that stops it. */
export function repeat(ms: number, task: () => Promise<unknown>, onError: (error: unknown) => void): () => void {
  let busy = false;
  const timer = setInterval(() => {
    if (busy) return;
    busy = true;
    task()
      .catch(onError)
      .finally(() => (busy = false));
  }, ms);
  return () => clearInterval(timer);
}
