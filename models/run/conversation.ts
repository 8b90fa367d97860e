// A model as generation sees it, wherever and however it runs.
import type { Listeners } from '../../support/progress.js';
import type { ModelRanges } from '../files/ranges.js';
import type { ModelConfig } from '../files/config.js';
import type { Embedding } from '../files/weights.js';

/** All that a driver knows of a model. */
export interface PublicModel {
  readonly digest: string;
  readonly config: ModelConfig;
  readonly ranges: ModelRanges;
  /** The tokens that it was compiled for, if those are fewer than the config's. */
  readonly context?: number;
  /** Its circuits have the checks of steep-checks.ts. */
  readonly steep?: boolean;
}

/** All that a client has of a model, the tokenizer aside. */
export interface ClientModel extends PublicModel {
  readonly embedding: Embedding;
}

export interface Conversation {
  /** In tokens, with the prefix. */
  readonly length: number;
  /** Appends tokens, and gives the logits of the last. A call that fails leaves the conversation as it was. */
  advance(tokens: readonly number[], listeners?: Listeners): Promise<Float32Array>;
  /** A copy that goes on by itself. It shares the cache so far. */
  fork(): Conversation;
}

/** A conversation that starts at `state`. `advance` must leave the state that it is given as it was. */
export function conversationFrom<State extends { readonly rows: number }>(
  state: State,
  advance: (
    before: State,
    lists: (readonly number[])[],
    listeners?: Listeners,
  ) => Promise<{ state: State; logits: Float32Array[] }>,
): Conversation {
  return {
    get length() {
      return state.rows;
    },
    fork: () => conversationFrom(state, advance),
    advance: async (tokens, listeners) => {
      const next = await advance(state, [tokens], listeners);
      state = next.state;
      return next.logits[0];
    },
  };
}

/** Conversations in the same ciphertexts. Their prompts may differ in length, and then all advance alike. */
export interface ConversationBatch {
  advance(tokens: readonly (readonly number[])[], listeners?: Listeners): Promise<Float32Array[]>;
}

export interface ModelStats {
  bootstraps: number;
  /** A prompt is one step for its first token, unless that is public, and one for each 32 others or so. */
  steps: number;
  /** By stage. */
  seconds: Record<string, number>;
  /** Of jobs and of results. */
  bytesSent: number;
  bytesReceived: number;
  /** A GPU's counts of its launches and transfers. */
  card: Record<string, number>;
}

export interface Decoder {
  readonly simulated: boolean;
  readonly stats: Readonly<ModelStats>;
  /** The prefix is public: the worker sees it, and runs it in the clear. */
  converse(prefix?: readonly number[]): Conversation;
  converseTogether(prefix?: readonly number[]): ConversationBatch;
  close(): Promise<void>;
}

export const newStats = (): ModelStats => ({
  bootstraps: 0,
  steps: 0,
  seconds: {},
  bytesSent: 0,
  bytesReceived: 0,
  card: {},
});
