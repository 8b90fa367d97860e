// A whole model as its user sees it. This is the party with the secret key: it makes the keys that the driver lists,
// hands it encrypted embeddings, and decrypts what it gives back. Nothing is decrypted before a call's last job is back.
import type { Target } from '../../he/evaluator.js';
import type { Keyring } from '../../he/keys/keyring.js';
import type { Params } from '../../he/params.js';
import { isStub, ResidentLost } from '../../jobs/residency.js';
import type { Worker } from '../../jobs/worker.js';
import type { Listeners } from '../../support/progress.js';
import { simulatedBackend, workerBackend } from './backends.js';
import { checkLosses } from './card-places.js';
import { keyringCipher, simulatedCipher } from './cipher.js';
import {
  type ClientModel,
  type Conversation,
  type ConversationBatch,
  conversationFrom,
  type Decoder,
} from './conversation.js';
import { DecoderDriver, type DecoderState, initialState } from './driver.js';
import { openThread } from './driver-jobs.js';
import { KeyedModel } from './keyed-model.js';
import { readLogits } from './logits.js';
import type { ServedModel } from '../files/served.js';
import { checkTokenIds, embeddingEncryptor, type TokenLists } from './tokens.js';

/** A driver's state, and what makes it again if a card loses its cache. */
interface KeyedState<C> extends DecoderState<C> {
  /** The private ones that led to it. */
  readonly tokens?: TokenLists;
  /** If only a card has some of the cache: the last state for which that was not so. */
  readonly checkpoint?: KeyedState<C>;
}

class KeyedDecoder<C extends Target> extends KeyedModel<C, DecoderDriver<C>> implements Decoder {
  converse(prefix: readonly number[] = []): Conversation {
    return conversationFrom<KeyedState<C>>(initialState(prefix), this.advance.bind(this));
  }

  converseTogether(prefix: readonly number[] = []): ConversationBatch {
    let state: KeyedState<C> = initialState(prefix);
    return {
      advance: async (lists, listeners) => {
        const next = await this.advance(state, lists, listeners);
        state = next.state;
        return next.logits;
      },
    };
  }

  private advance(
    before: KeyedState<C>,
    lists: TokenLists,
    own?: Listeners,
  ): Promise<{ state: KeyedState<C>; logits: Float32Array[] }> {
    return this.call(own, (listeners) => {
      checkTokenIds(this.model.config, lists.flat());
      return this.run(before, lists, listeners);
    });
  }

  private async run(
    before: KeyedState<C>,
    lists: TokenLists,
    listeners: Listeners,
    losses = 0,
  ): Promise<{ state: KeyedState<C>; logits: Float32Array[] }> {
    const { cipher, driver, model } = this;
    const lengths = lists.map(({ length }) => length);
    const plan = await driver.plan(before, lengths, listeners.signal);
    await cipher.makeKeys(plan.keys, listeners);
    const tokens = lists.map((list, sequence) => [...(before.tokens?.[sequence] ?? []), ...list]);
    const from = before.checkpoint ?? before;
    try {
      const inputOf = embeddingEncryptor(cipher, model, before, lists);
      const { state, outputs } = await driver.run(before, plan, inputOf, listeners);
      const checkpoint = state.caches.flat(2).some(isStub) ? from : undefined;
      return { state: { ...state, tokens, checkpoint }, logits: readLogits(cipher, model.config, outputs) };
    } catch (error) {
      if (!(error instanceof ResidentLost)) throw error;
      checkLosses(losses + 1);
      const since = tokens.map((list, sequence) => list.slice(from.tokens?.[sequence].length));
      return this.run(from, since, listeners, losses + 1);
    }
  }
}

export function encryptedDecoder(keyring: Keyring, worker: Worker, model: ClientModel, listeners: Listeners): Decoder {
  const { folder, owner } = keyring;
  const backend = workerBackend(worker, folder, owner, worker.residence);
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
