// Tells a thread that computes from one that hangs in a call to its device. Shared memory is all that the two threads
// have in common while one is busy.

const AT_REST = 0;
/** The watchdog looks this many times in the time that it allows. */
const LOOKS = 10;
const POLL_MS = 10;

/** One word, which the evaluating thread changes before each operation. */
export type Pulse = Int32Array;

export const createPulse = (): Pulse => new Int32Array(new SharedArrayBuffer(4));

export function beat(pulse: Pulse): void {
  Atomics.store(pulse, 0, (Atomics.load(pulse, 0) % 2 ** 30) + 1);
}

/** Says that the thread has no job, or waits for a key, so that its silence means nothing. */
export function rest(pulse: Pulse): void {
  Atomics.store(pulse, 0, AT_REST);
}

/**
 * Calls back once a working thread has not beaten for `ms`, and returns the function that stops watching. It counts
 * looks and not time, so that a process that was suspended does not blame its device when it wakes.
 */
export function watchPulse(pulse: Pulse, ms: number, onStall: () => void): () => void {
  let last = AT_REST;
  let unchanged = 0;
  const timer = setInterval(() => {
    const now = Atomics.load(pulse, 0);
    unchanged = now !== AT_REST && now === last ? unchanged + 1 : 0;
    last = now;
    if (unchanged === LOOKS) onStall();
  }, ms / LOOKS);
  return () => clearInterval(timer);
}

/** Blocks until the thread beats or rests, and is false if it does neither within `ms`. */
export function awaitBeat(pulse: Pulse, ms: number): boolean {
  const seen = Atomics.load(pulse, 0);
  const alive = (): boolean => seen === AT_REST || Atomics.load(pulse, 0) !== seen;
  for (let waited = 0; waited < ms && !alive(); waited += POLL_MS) Atomics.wait(pulse, 0, seen, POLL_MS);
  return alive();
}
