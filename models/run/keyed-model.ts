// What a decoder and an encoder share on the side of the secret key: their set-up, their calls and their closing.
import type { Target } from '../../he/evaluator.js';
import { Calls } from '../../support/calls.js';
import type { Listeners } from '../../support/progress.js';
import type { Cipher } from './cipher.js';
import type { ClientModel, ModelStats } from './conversation.js';

interface Driver {
  readonly stats: Readonly<ModelStats>;
  close(): Promise<void>;
}

export abstract class KeyedModel<C extends Target, D extends Driver> {
  readonly simulated: boolean;
  readonly stats: Readonly<ModelStats>;
  private readonly calls = new Calls();

  constructor(
    protected readonly cipher: Cipher<C>,
    protected readonly driver: D,
    protected readonly model: ClientModel,
    private readonly listeners: Listeners,
  ) {
    this.simulated = cipher.simulated;
    this.stats = driver.stats;
  }

  close(): Promise<void> {
    return this.calls.close(async () => {
      this.cipher.close();
      await this.driver.close();
    });
  }

  /** A call's own listener goes before the model's. Either signal stops it, and so does closing. */
  protected call<T>(own: Listeners | undefined, body: (listeners: Listeners) => Promise<T>): Promise<T> {
    return this.calls.run([this.listeners.signal, own?.signal], async ({ signal }) => {
      signal.throwIfAborted();
      return body({ onProgress: own?.onProgress ?? this.listeners.onProgress, signal });
    });
  }
}
