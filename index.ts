import type { SoftmaxOptions } from './attention/softmax.js';
import { hookSession, hookTransformers } from './plugin/index.js';
import type { EncryptedSession, PluginOptions, SessionPluginOptions } from './plugin/index.js';
import { openSoftmaxService } from './service.js';

export type { Progress, Range, SoftmaxOptions } from './attention/softmax.js';
export { runBatch, type BatchOptions, type BatchSummary } from './batch.js';
export { createSoftmax, type CallOptions, type Softmax } from './create-softmax.js';
export { CiphermaxError } from './he/errors.js';
export type { Encryption, EncryptionStats } from './plugin/index.js';

/**
 * A copy of the transformers.js module whose `pipeline` and model classes load models with every softmax encrypted.
 * What they return has an `encryption` property.
 */
export function withEncryptedSoftmax<Host extends object>(
  transformers: Host,
  options: SoftmaxOptions & PluginOptions = {},
): Host {
  return hookTransformers(transformers, () => openSoftmaxService(options), options);
}

/** Like `ort.InferenceSession.create(model)`, with every softmax of the session encrypted. */
export function withEncryptedSession<Session>(
  ort: { readonly InferenceSession: { create(model: Uint8Array): Promise<Session> } },
  model: string | Uint8Array,
  options: SoftmaxOptions & SessionPluginOptions = {},
): Promise<EncryptedSession<Session>> {
  return hookSession(ort, model, () => openSoftmaxService(options), options);
}
