// Runs token sequences on the engine: starts it when it is first needed, and splits off each prompt's public prefix.
import type { SoftmaxOptions } from '../../attention/service/service.js';
import type { ClientModel, Conversation, ConversationBatch, Decoder } from '../../models/run/conversation.js';
import { plainDecoder } from '../../models/run/plain.js';
import type { ServedModel } from '../../models/files/served.js';
import { CiphermaxError } from '../../support/errors.js';
import { type Listeners, warn } from '../../support/progress.js';
import { linkSignals, orAbort } from '../../support/signals.js';
import { checkTokens } from '../vocabulary.js';
import { checkContext, checkWorkerMemory, type OpenedModel, requireWeights, withRanges } from './open.js';
import { publicPrefixes } from './prefix.js';

export type OpenDecoder = (
  model: ClientModel,
  served: ServedModel | undefined,
  options: SoftmaxOptions,
) => Promise<Decoder>;

/** The `encryption` property of a pipeline or model that `withEncryptedModel` loaded. */
export interface ModelEncryption {
  /** Totals since the model was loaded. A step is a piece of a prompt or a further token, and `seconds` are by stage. */
  readonly stats: {
    readonly bootstraps: number;
    readonly steps: number;
    readonly seconds: Readonly<Record<string, number>>;
  };
  /** True when a float model stands in for the ciphertexts. */
  readonly simulated: boolean;
}

export interface SequenceStep<Past = Conversation> {
  readonly conversation: Past;
  /** Of the last token. */
  readonly logits: Float32Array;
}

export interface Sequences<Past = Conversation> {
  readonly opened: OpenedModel;
  readonly encryption: ModelEncryption;
  /** Refuses a prompt and its continuation that are too long for the context or for this machine. */
  check(prompt: number, added?: number): void;
  /** The tokens of a prompt that the worker sees. */
  prefixOf(prompt: readonly number[]): readonly number[];
  /** Runs a prompt, or the tokens that follow `past`, which stays as it was. */
  advance(tokens: readonly number[], past?: Past): Promise<SequenceStep<Past>>;
  /** The result advances sequences that start with `prefix`, all in the same ciphertexts. It takes private tokens. */
  together(prefix: readonly number[]): (lists: readonly (readonly number[])[]) => Promise<Float32Array[]>;
  close(): Promise<void>;
}

const PREFIX_UNUSED = 'A prompt does not start with `prefix` and then go on, so that text is encrypted with the rest.';

export async function encryptedSequences(opened: OpenedModel, openDecoder: OpenDecoder): Promise<Sequences> {
  const { options } = opened;
  const { client, served } = await withRanges(opened);
  const checkMemory = (length: number): void => checkWorkerMemory(opened, client, length);
  checkMemory(1);
  return sequencesOn(opened, () => openDecoder(client, served, options), options, checkMemory);
}

/** The same model in floats, to compare with. */
export function plainSequences(opened: OpenedModel, purpose: string): Sequences {
  const { config, weights } = requireWeights(opened, purpose);
  const quiet = { signal: opened.options.signal, onProgress: (): void => {} };
  return sequencesOn(opened, async () => plainDecoder(config, weights), quiet);
}

function sequencesOn(
  opened: OpenedModel,
  open: () => Promise<Decoder>,
  { onProgress, signal }: Listeners,
  checkMemory?: (length: number) => void,
): Sequences {
  const { options, folder } = opened;
  const findPrefix = publicPrefixes(opened, options.prefix);
  const closed = new AbortController();
  let opening: Promise<Decoder> | undefined;
  let closing: Promise<void> | undefined;
  let decoder: Decoder | undefined;

  // Opening makes the secret key, so it waits for a prompt that has passed every check.
  async function engine(): Promise<Decoder> {
    opening ??= open().catch((error: unknown) => {
      opening = undefined;
      throw error;
    });
    decoder = await opening;
    return decoder;
  }

  function prefixOf(prompt: readonly number[]): readonly number[] {
    const { tokens, declared } = findPrefix(prompt);
    if (options.prefix && !declared) warn(PREFIX_UNUSED, onProgress);
    return tokens;
  }

  async function advance(
    tokens: readonly number[],
    past: Conversation | undefined,
    stop: AbortSignal,
  ): Promise<SequenceStep> {
    stop.throwIfAborted();
    checkTokens(tokens, folder.config.vocabulary);
    const length = (past?.length ?? 0) + tokens.length;
    checkContext(opened, tokens.length > 0 ? length : 0);
    checkMemory?.(length);
    const prefix = past ? [] : prefixOf(tokens);
    const conversation = past?.fork() ?? (await orAbort(engine(), stop)).converse(prefix);
    const logits = await orAbort(conversation.advance(tokens.slice(prefix.length), { onProgress, signal: stop }), stop);
    return { conversation, logits };
  }

  return {
    opened,
    encryption: {
      stats: {
        get bootstraps() {
          return decoder?.stats.bootstraps ?? 0;
        },
        get steps() {
          return decoder?.stats.steps ?? 0;
        },
        get seconds() {
          return { ...decoder?.stats.seconds };
        },
      },
      simulated: options.simulate === true,
    },
    check(prompt, added = 0) {
      checkContext(opened, prompt, added);
      checkMemory?.(prompt + added);
    },
    prefixOf,
    advance: (tokens, past) => linkSignals([signal, closed.signal], (stop) => advance(tokens, past, stop.signal)),
    together(prefix) {
      let batch: ConversationBatch | undefined;
      return (lists) =>
        linkSignals([signal, closed.signal], async ({ signal: stop }) => {
          stop.throwIfAborted();
          batch ??= (await orAbort(engine(), stop)).converseTogether(prefix);
          return orAbort(batch.advance(lists, { onProgress, signal: stop }), stop);
        });
    },
    close() {
      closed.abort(new CiphermaxError('CLOSED', 'This model has been disposed. Load it again.'));
      closing ??= Promise.resolve(opening).then(
        (ready) => ready?.close(),
        () => {},
      );
      return closing;
    },
  };
}
