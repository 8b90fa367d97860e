// Runs token sequences on the engine: starts it when it is first needed, and splits off each prompt's public prefix.
import type { SoftmaxOptions } from '../../attention/service/service.js';
import { paramsNamed } from '../../he/params.js';
import { cacheBytes } from '../../models/compile/predict.js';
import type { ClientModel, Conversation, ConversationBatch, Decoder } from '../../models/run/conversation.js';
import { plainDecoder } from '../../models/run/plain.js';
import type { ServedModel } from '../../models/files/served.js';
import { type Listeners, warn } from '../../support/progress.js';
import { linkSignals } from '../../support/signals.js';
import { checkTokens } from '../vocabulary.js';
import { type Advance, Chats, type SequenceStep } from './chats.js';
import { lazyEngine, type ModelEncryption } from './lazy-engine.js';
import { checkContext, checkWorkerMemory, type OpenedModel, requireWeights, withRanges } from './open.js';
import { publicPrefixes } from './prefix.js';

export type OpenDecoder = (
  model: ClientModel,
  served: ServedModel | undefined,
  options: SoftmaxOptions,
) => Promise<Decoder>;

export type { SequenceStep };

export interface Sequences<Past = Conversation> {
  readonly opened: OpenedModel;
  readonly encryption: ModelEncryption;
  /** Refuses a prompt and its continuation that are too long for the context or for this machine. */
  check(prompt: number, added?: number): void;
  /** The tokens of a prompt that the worker sees. */
  prefixOf(prompt: readonly number[]): readonly number[];
  readonly advance: Advance<Past>;
  readonly chats: Chats;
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
  const lazy = lazyEngine(open, { signal, simulate: options.simulate });

  function prefixOf(prompt: readonly number[]): readonly number[] {
    const { tokens, declared } = findPrefix(prompt);
    if (options.prefix && !declared) warn(PREFIX_UNUSED, onProgress);
    return tokens;
  }

  const advance: Advance = (tokens, past, own) =>
    lazy.use(async (engine, stop) => {
      checkTokens(tokens, folder.config.vocabulary);
      const length = (past?.length ?? 0) + tokens.length;
      checkContext(opened, tokens.length > 0 ? length : 0);
      checkMemory?.(length);
      const prefix = past ? [] : prefixOf(tokens);
      const conversation = past?.fork() ?? (await engine()).converse(prefix);
      const logits = await linkSignals([stop, own], ({ signal }) =>
        conversation.advance(tokens.slice(prefix.length), { onProgress, signal }),
      );
      return { conversation, logits };
    });
  // A gateway keeps the caches itself.
  const chats = new Chats(advance, (tokens) =>
    options.server === undefined ? cacheBytes(paramsNamed(options.params), folder.config, tokens) : 0,
  );

  return {
    opened,
    encryption: lazy.encryption,
    check(prompt, added = 0) {
      checkContext(opened, prompt, added);
      checkMemory?.(prompt + added);
    },
    prefixOf,
    advance,
    chats,
    together(prefix) {
      let batch: ConversationBatch | undefined;
      return (lists) =>
        lazy.use(async (engine, stop) => {
          batch ??= (await engine()).converseTogether(prefix);
          return batch.advance(lists, { onProgress, signal: stop });
        });
    },
    close() {
      chats.clear();
      return lazy.close();
    },
  };
}
