// A whole model as its user sees it. This is the party with the secret key: it makes the keys that the driver lists,
// hands it encrypted embeddings, and decrypts what it gives back. Nothing is decrypted before a call's last job is back.
import type { Target } from '../../he/evaluator.js';
import type { Keyring } from '../../he/keys/keyring.js';
import type { Params } from '../../he/params.js';
import { RemoteCalls } from '../../jobs/remote-calls.js';
import type { Worker } from '../../jobs/worker.js';
import { Calls } from '../../support/calls.js';
import type { Listeners } from '../../support/progress.js';
import { simulatedBackend, workerBackend } from './backends.js';
import { type Cipher, keyringCipher, simulatedCipher } from './cipher.js';
import type { ClientModel, Conversation, ConversationBatch, Decoder, ModelStats, PublicModel } from './conversation.js';
import { DecoderDriver, type DecoderState, initialState } from './driver.js';
import type { DriverFunctions, DriverThreadSetup } from './driver-thread.js';
import { readLogits } from './logits.js';
import type { ServedModel } from '../files/served.js';
import { checkTokenIds, embeddingEncryptor, type TokenLists } from './tokens.js';

class KeyedDecoder<C extends Target> implements Decoder {
  readonly simulated: boolean;
  readonly stats: Readonly<ModelStats>;
  private readonly calls = new Calls();

  constructor(
    private readonly cipher: Cipher<C>,
    private readonly driver: DecoderDriver<C>,
    private readonly model: ClientModel,
    private readonly listeners: Listeners,
  ) {
    this.simulated = cipher.simulated;
    this.stats = driver.stats;
  }

  converse(prefix: readonly number[] = []): Conversation {
    const from = (state: DecoderState<C>): Conversation => ({
      get length() {
        return state.rows;
      },
      fork: () => from(state),
      advance: async (tokens, listeners) => {
        const next = await this.advance(state, [tokens], listeners);
        state = next.state;
        return next.logits[0];
      },
    });
    return from(initialState(prefix));
  }

  converseTogether(prefix: readonly number[] = []): ConversationBatch {
    let state = initialState<C>(prefix);
    return {
      advance: async (lists, listeners) => {
        const next = await this.advance(state, lists, listeners);
        state = next.state;
        return next.logits;
      },
    };
  }

  close(): Promise<void> {
    return this.calls.close(async () => {
      this.cipher.close();
      await this.driver.close();
    });
  }

  private advance(
    before: DecoderState<C>,
    lists: TokenLists,
    own: Listeners = {},
  ): Promise<{ state: DecoderState<C>; logits: Float32Array[] }> {
    const { cipher, driver, model } = this;
    return this.calls.run([this.listeners.signal, own.signal], async ({ signal }) => {
      const listeners = { onProgress: own.onProgress ?? this.listeners.onProgress, signal };
      signal.throwIfAborted();
      checkTokenIds(model.config, lists.flat());
      const lengths = lists.map(({ length }) => length);
      const plan = await driver.plan(before, lengths, signal);
      await cipher.makeKeys(plan.keys, listeners);
      const inputOf = embeddingEncryptor(cipher, model, before, lists);
      const { state, outputs } = await driver.run(before, plan, inputOf, listeners);
      return { state, logits: readLogits(cipher, model.config, outputs) };
    });
  }
}

function openThread(
  params: Params,
  { digest, config, ranges }: PublicModel,
  served?: ServedModel,
): RemoteCalls<DriverFunctions> {
  const setup: DriverThreadSetup = { params: params.name, model: { digest, config, ranges }, served };
  return new RemoteCalls(new URL('./driver-thread.js', import.meta.url), setup);
}

export function encryptedDecoder(keyring: Keyring, worker: Worker, model: ClientModel, listeners: Listeners): Decoder {
  const { folder, owner } = keyring;
  const backend = workerBackend(worker, folder, owner);
  const driver = new DecoderDriver(owner.params, model, backend, openThread(owner.params, model));
  return new KeyedDecoder(keyringCipher(keyring), driver, model, listeners);
}

export function simulatedDecoder(
  params: Params,
  model: ClientModel,
  served: ServedModel,
  listeners: Listeners,
): Decoder {
  const thread = openThread(params, model, served);
  const driver = new DecoderDriver(params, model, simulatedBackend(thread), thread);
  return new KeyedDecoder(simulatedCipher(params), driver, model, listeners);
}
