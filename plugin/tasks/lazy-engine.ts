// A decoder or an encoder that starts when it is first needed. Starting makes the secret key, so it waits for a text
// that has passed every check.
import type { ModelStats } from '../../models/run/conversation.js';
import { CiphermaxError } from '../../support/errors.js';
import { linkSignals, orAbort } from '../../support/signals.js';

/** The `encryption` property of a pipeline or model that `withEncryptedModel` loaded. */
export interface ModelEncryption {
  /**
   * Totals since the model was loaded, with `seconds` by stage. A step is a piece of a prompt, a further token, or one
   * pass of an encoder.
   */
  readonly stats: {
    readonly bootstraps: number;
    readonly steps: number;
    readonly seconds: Readonly<Record<string, number>>;
  };
  /** True when a float model stands in for the ciphertexts. */
  readonly simulated: boolean;
}

interface Engine {
  readonly stats: Readonly<ModelStats>;
  close(): Promise<void>;
}

export interface LazyEngine<E> {
  readonly encryption: ModelEncryption;
  /** `work` gets a signal that closing aborts too, and starts the engine by asking for it. */
  use<T>(work: (engine: () => Promise<E>, stop: AbortSignal) => Promise<T>): Promise<T>;
  close(): Promise<void>;
}

export function lazyEngine<E extends Engine>(
  open: () => Promise<E>,
  { signal, simulate }: { readonly signal?: AbortSignal; readonly simulate?: boolean },
): LazyEngine<E> {
  const closed = new AbortController();
  let opening: Promise<E> | undefined;
  let closing: Promise<void> | undefined;
  let ready: E | undefined;

  async function start(): Promise<E> {
    opening ??= open().catch((error: unknown) => {
      opening = undefined;
      throw error;
    });
    ready = await opening;
    return ready;
  }

  return {
    encryption: {
      stats: {
        get bootstraps() {
          return ready?.stats.bootstraps ?? 0;
        },
        get steps() {
          return ready?.stats.steps ?? 0;
        },
        get seconds() {
          return { ...ready?.stats.seconds };
        },
      },
      simulated: simulate === true,
    },
    use: (work) =>
      linkSignals([signal, closed.signal], async ({ signal: stop }) => {
        stop.throwIfAborted();
        return orAbort(
          work(() => orAbort(start(), stop), stop),
          stop,
        );
      }),
    close() {
      closed.abort(new CiphermaxError('CLOSED', 'This model has been disposed. Load it again.'));
      closing ??= Promise.resolve(opening).then(
        (engine) => engine?.close(),
        () => {},
      );
      return closing;
    },
  };
}
