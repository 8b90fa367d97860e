import type { SoftmaxOptions } from './attention/service/service.js';
import { softmaxOver, type Softmax } from './attention/service/softmax-function.js';
import { runPrompts, type BatchOptions, type BatchSummary, type Prompts } from './plugin/batch/run.js';
import { hookSession, hookTransformers } from './plugin/softmax/index.js';
import type { EncryptedSession, PluginOptions, SessionPluginOptions } from './plugin/softmax/index.js';
import type { ModelOptions } from './plugin/tasks/open.js';
import { hookWholeModels } from './plugin/tasks/transformers.js';
import { countWorkers, openEncryptedDecoder, openEncryptedEncoder, openSoftmaxService } from './service.js';
import { checkOptionNames } from './support/options.js';

export type { SoftmaxOptions } from './attention/service/service.js';
export type { CallOptions, Softmax } from './attention/service/softmax-function.js';
export type { Range } from './attention/softmax/range.js';
export type { BatchOptions, BatchSummary } from './plugin/batch/run.js';
export type { Encryption, EncryptionStats } from './plugin/softmax/index.js';
export type { ModelOptions } from './plugin/tasks/open.js';
export type { ModelEncryption } from './plugin/tasks/lazy-engine.js';
export { CiphermaxError } from './support/errors.js';
export type { Progress } from './support/progress.js';

export async function createSoftmax(options: SoftmaxOptions = {}): Promise<Softmax> {
  checkOptionNames('createSoftmax', options);
  return softmaxOver(await openSoftmaxService(options), options);
}

/** Continues, embeds or classifies each prompt, under encryption. `prompts` is a list, or the path of a file. */
export async function runBatch(prompts: Prompts, options: BatchOptions): Promise<BatchSummary> {
  checkOptionNames('runBatch', options);
  return runPrompts(prompts, options, { openSoftmaxService, openEncryptedDecoder, openEncryptedEncoder, countWorkers });
}

/**
 * A copy of the transformers.js module whose `pipeline` and model classes load models with every softmax encrypted.
 * What they return has an `encryption` property.
 */
export function withEncryptedSoftmax<Host extends object>(
  transformers: Host,
  options: SoftmaxOptions & PluginOptions = {},
): Host {
  checkOptionNames('withEncryptedSoftmax', options);
  return hookTransformers(transformers, () => openSoftmaxService(options), options);
}

/**
 * A copy of the transformers.js module whose `pipeline` and model classes load a decoder or an encoder that runs
 * encrypted from its embeddings to its output. What they return has an `encryption` property.
 */
export function withEncryptedModel<Host extends object>(transformers: Host, options: ModelOptions = {}): Host {
  checkOptionNames('withEncryptedModel', options);
  return hookWholeModels(transformers, openEncryptedDecoder, options, openEncryptedEncoder);
}

/** Like `ort.InferenceSession.create(model)`, with every softmax of the session encrypted. */
export async function withEncryptedSession<Session>(
  ort: { readonly InferenceSession: { create(model: Uint8Array): Promise<Session> } },
  model: string | Uint8Array,
  options: SoftmaxOptions & SessionPluginOptions = {},
): Promise<EncryptedSession<Session>> {
  checkOptionNames('withEncryptedSession', options);
  return hookSession(ort, model, () => openSoftmaxService(options), options);
}
