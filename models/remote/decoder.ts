// A decoder whose driver and cache are with a gateway. The tokens stay here, so a cache that is lost is made again.
import type { Listeners } from '../../support/progress.js';
import {
  type ClientModel,
  type Conversation,
  type ConversationBatch,
  conversationFrom,
  type Decoder,
  type ModelStats,
} from '../run/conversation.js';
import { decryptHead } from '../run/logits.js';
import { type History, stepsFor } from '../run/steps.js';
import { checkTokenIds, embeddingEncryptor, type TokenLists } from '../run/tokens.js';
import { type RemoteCall, RemoteModel, type RemoteOptions } from './remote-model.js';

interface State extends History {
  readonly prefix: readonly number[];
  /** Each sequence's private tokens so far. */
  readonly lists: TokenLists;
  /** The call that holds their cache. */
  readonly call?: string;
}

const initialState = (prefix: readonly number[]): State => ({ prefix: [...prefix], rows: prefix.length, lists: [] });

class RemoteDecoder implements Decoder {
  readonly simulated = false;
  readonly stats: Readonly<ModelStats>;

  constructor(
    private readonly remote: RemoteModel,
    private readonly model: ClientModel,
  ) {
    this.stats = remote.stats;
  }

  converse(prefix: readonly number[] = []): Conversation {
    return conversationFrom(initialState(prefix), this.advance.bind(this));
  }

  converseTogether(prefix: readonly number[] = []): ConversationBatch {
    let state = initialState(prefix);
    return {
      advance: async (lists, listeners) => {
        const next = await this.advance(state, lists, listeners);
        // Nothing forks a batch.
        this.remote.kept.free(state.call ?? '');
        state = next.state;
        return next.logits;
      },
    };
  }

  close(): Promise<void> {
    return this.remote.close();
  }

  private async advance(
    before: State,
    added: TokenLists,
    listeners?: Listeners,
  ): Promise<{ state: State; logits: Float32Array[] }> {
    const { remote, model } = this;
    const { prefix, call } = before;
    checkTokenIds(model.config, added.flat());
    const { past, tokens, gaps } = stepsFor(remote.params, model.config, before, lengthsOf(added)).at(-1)!;
    const lists = added.map((ids, sequence) => [...(before.lists[sequence] ?? []), ...ids]);
    const describe = (): RemoteCall<Float32Array[]> =>
      call && remote.kept.has(call)
        ? this.describe({ after: call }, before, added)
        : this.describe({ prefix }, initialState(prefix), lists);
    const { id, result } = await remote.call(describe, listeners);
    return { state: { prefix, rows: past + tokens, gaps, lists, call: id }, logits: result };
  }

  private describe(
    from: { after: string } | { prefix: readonly number[] },
    history: History,
    lists: TokenLists,
  ): RemoteCall<Float32Array[]> {
    const { model } = this;
    const { width, vocabulary } = model.config;
    const lengths = lengthsOf(lists);
    const steps = stepsFor(this.remote.params, model.config, history, lengths);
    return {
      request: { kind: 'decoder', from, lengths },
      token: history.rows + Math.max(...lengths) + 1,
      sizes: {
        inputs: steps.map(({ tokens }) => tokens * lists.length * width),
        outputs: steps.map(({ ending }) => (ending.length > 0 ? lists.length * vocabulary : undefined)),
      },
      encrypt(cipher, inputs) {
        const encrypt = embeddingEncryptor(cipher, model, history, lists);
        return inputs.flatMap((input, step) => encrypt({ ...steps[step], stages: [{ input }] }));
      },
      decrypt(cipher, outputs) {
        const logits: Float32Array[] = [];
        for (const [step, { ending }] of steps.entries()) {
          const output = outputs[step];
          const all = output && decryptHead(cipher, { ...output, ending }, 'token');
          for (const sequence of ending)
            logits[sequence] = all!.slice(sequence * vocabulary, (sequence + 1) * vocabulary);
        }
        return logits;
      },
    };
  }
}

const lengthsOf = (lists: TokenLists): number[] => lists.map(({ length }) => length);

export async function remoteDecoder(model: ClientModel, options: RemoteOptions): Promise<Decoder> {
  return new RemoteDecoder(await RemoteModel.open(model.digest, options), model);
}
