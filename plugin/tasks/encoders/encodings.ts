// Runs texts on an encoder, which starts when it is first needed.
import type { SoftmaxOptions } from '../../../attention/service/service.js';
import type { ServedModel } from '../../../models/files/served.js';
import type { ClientModel } from '../../../models/run/conversation.js';
import type { Encoder, EncoderOutput, Pooling } from '../../../models/run/encoder/encoder.js';
import { plainEncoder } from '../../../models/run/encoder/plain.js';
import type { Listeners } from '../../../support/progress.js';
import { linkSignals } from '../../../support/signals.js';
import type { FramedText } from '../../text/framing.js';
import { lazyEngine, type ModelEncryption } from '../lazy-engine.js';
import { requireWeights, withRanges } from '../open.js';
import type { EncoderModel } from './model.js';

export type OpenEncoder = (
  model: ClientModel,
  served: ServedModel | undefined,
  options: SoftmaxOptions,
) => Promise<Encoder>;

export interface Encodings {
  readonly model: EncoderModel;
  readonly encryption: ModelEncryption;
  /** For each text, the states or logits that the model's task asks for. A classifier of texts always pools. */
  encode(texts: readonly FramedText[], pooling: Pooling, signal?: AbortSignal): Promise<Float32Array[]>;
  close(): Promise<void>;
}

export async function encryptedEncodings(model: EncoderModel, openEncoder: OpenEncoder): Promise<Encodings> {
  const { client, served } = await withRanges(model);
  return encodingsOn(model, () => openEncoder(client, served, model.options), model.options);
}

/** The same model in floats, to compare with. */
export function plainEncodings(model: EncoderModel, purpose: string): Encodings {
  const { weights } = requireWeights(model, purpose);
  const quiet = { signal: model.options.signal, onProgress: (): void => {} };
  return encodingsOn(model, async () => plainEncoder(model.config, weights), quiet);
}

function encodingsOn(model: EncoderModel, open: () => Promise<Encoder>, { onProgress, signal }: Listeners): Encodings {
  const { task, options } = model;
  const { encryption, use, close } = lazyEngine(open, { signal, simulate: options.simulate });
  function encode(texts: readonly FramedText[], pooling: Pooling, own?: AbortSignal): Promise<Float32Array[]> {
    const output: EncoderOutput = {
      pooling: task === 'text-classification' ? 'cls' : pooling,
      logits: task !== 'feature-extraction',
    };
    const tokens = texts.map(({ ids, types }) => ({ ids, types }));
    return use((engine, stop) =>
      linkSignals([stop, own], async ({ signal }) => (await engine()).encode(tokens, output, { onProgress, signal })),
    );
  }
  return { model, encryption, encode, close };
}
