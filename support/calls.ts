import { closedError } from './errors.js';
import { linkSignals } from './signals.js';

/** The calls under way on something that can be closed. */
export class Calls {
  private readonly closed = new AbortController();
  private readonly running = new Set<Promise<unknown>>();

  /** `stop` follows the signals, and closing. */
  run<T>(signals: readonly (AbortSignal | undefined)[], body: (stop: AbortController) => Promise<T>): Promise<T> {
    const call = linkSignals([this.closed.signal, ...signals], body);
    const settled: Promise<unknown> = call.catch(() => undefined).then(() => this.running.delete(settled));
    this.running.add(settled);
    return call;
  }

  /** Stops the calls, and once they have ended, releases what they used. A second closing does nothing. */
  async close(release: () => Promise<void>): Promise<void> {
    if (this.closed.signal.aborted) return;
    this.closed.abort(closedError());
    await Promise.all(this.running);
    await release();
  }
}
