// Wires a softmax service from its options: the simulator, a worker in this process, or workers behind a queue.
import { existsSync } from 'node:fs';
import { EncryptedService } from './attention/service/encrypted-service.js';
import { isIdle, namesGpu } from './he/ring/device-names.js';
import { SimulatedService } from './attention/service/simulated-service.js';
import type { SoftmaxOptions, SoftmaxService } from './attention/service/service.js';
import type { Workforce } from './gateway/workplace.js';
import { startLocalWorker, type LocalWorkerOptions } from './jobs/local-worker.js';
import type { Worker } from './jobs/worker.js';
import type { GatewayOptions } from './models/remote/connection.js';
import type { ClientModel, Decoder } from './models/run/conversation.js';
import type { Encoder } from './models/run/encoder/encoder.js';
import type { ServedModel } from './models/files/served.js';
import { badArgument, CiphermaxError } from './support/errors.js';
import { KeyFolder } from './he/keys/key-folder.js';
import { Keyring } from './he/keys/keyring.js';
import { type Params, paramsNamed } from './he/params.js';
import { mergeRequests } from './attention/service/merge.js';
import { type Listeners, warn, warnIfInsecure } from './support/progress.js';

/** In process, a second job is encrypted while the first is evaluated. Behind a queue, more can go to more workers. */
const JOBS_AT_ONCE = { local: 2, queued: 4 };

const SIMULATED = 'This run is simulated. Nothing is encrypted.';

function checkOptions(options: SoftmaxOptions): void {
  if (typeof options !== 'object' || options === null) throw badArgument('options', 'an object', options);
  const { simulate, redis, device, onProgress, signal } = options;
  if (simulate !== undefined && typeof simulate !== 'boolean') throw badArgument('simulate', 'true or false', simulate);
  if (onProgress !== undefined && typeof onProgress !== 'function')
    throw badArgument('onProgress', 'a function', onProgress);
  if (signal !== undefined && !(signal instanceof AbortSignal)) throw badArgument('signal', 'an AbortSignal', signal);
  if (simulate && (redis !== undefined || namesGpu(String(device)))) {
    throw new CiphermaxError(
      'BAD_ARGUMENT',
      'The simulator uses no worker. Leave out `simulate`, or `redis` and `device`.',
    );
  }
  signal?.throwIfAborted();
}

interface WithModels {
  readonly models?: readonly ServedModel[];
}

/** What our own commands may say of a worker in this process, beside the public options. */
type WorkerOptions = SoftmaxOptions & WithModels;

export function openLocalWorker({ models, ...options }: LocalWorkerOptions & WithModels = {}): ReturnType<
  typeof startLocalWorker
> {
  return startLocalWorker(new URL('./worker-thread.js', import.meta.url), { ...options, served: models });
}

export async function openWorker(options: WorkerOptions): Promise<Worker> {
  const { redis, device, threads, params, models, onProgress, signal } = options;
  const onWarning = (message: string): void => warn(message, onProgress);
  if (redis === undefined) return openLocalWorker({ device, threads, params, models, onWarning });
  if (device !== undefined && device !== 'auto') {
    warn('Behind a queue each worker chooses its device, so `device` has no effect.', onProgress);
  }
  return (await import('./queue/producer.js')).connectQueue(redis, { onProgress, signal });
}

/** A gateway's workers. */
export async function openWorkforce({
  redis,
  ...local
}: LocalWorkerOptions & WithModels & { readonly redis?: string }): Promise<Workforce> {
  if (redis !== undefined) return (await import('./queue/producer.js')).connectQueue(redis);
  const worker = await openLocalWorker(local);
  return Object.assign(worker, { countWorkers: async () => (worker.failure.aborted ? 0 : 1) });
}

/** What `use` returns closes both. */
async function withKeysAndWorker<T>(options: WorkerOptions, use: (keyring: Keyring, worker: Worker) => T): Promise<T> {
  const params = paramsNamed(options.params);
  warnIfInsecure(params, options.onProgress);
  const hasKeys = existsSync(new KeyFolder(params, options.keys).publicPath);
  const opening = openWorker(options);
  // Keys that exist are opened while the worker starts. None are made for a worker that cannot.
  if (!hasKeys) await opening;
  const [worker, keyring] = await Promise.allSettled([opening, Keyring.open(options, 'create')]);
  try {
    if (worker.status === 'rejected') throw worker.reason;
    if (keyring.status === 'rejected') throw keyring.reason;
    return use(keyring.value, worker.value);
  } catch (error) {
    for (const opened of [worker, keyring]) if (opened.status === 'fulfilled') await opened.value.close();
    throw error;
  }
}

async function openUnmerged(options: WorkerOptions): Promise<SoftmaxService> {
  const { simulate, redis, onProgress, signal } = options;
  const params = paramsNamed(options.params);
  if (simulate) {
    warn(SIMULATED, onProgress);
    return new SimulatedService(params, options);
  }
  const jobsAtOnce = redis === undefined ? JOBS_AT_ONCE.local : JOBS_AT_ONCE.queued;
  const idle = redis === undefined && isIdle(options.device);
  return withKeysAndWorker(
    options,
    (keyring, worker) => new EncryptedService(keyring, worker, { onProgress, signal, jobsAtOnce, idle }),
  );
}

export async function openSoftmaxService(options: WorkerOptions = {}): Promise<SoftmaxService> {
  checkOptions(options);
  const service = await openUnmerged(options);
  try {
    return mergeRequests(service, options.mergeWait);
  } catch (error) {
    await service.close();
    throw error;
  }
}

/** The two ways to open a decoder, or an encoder. */
interface ModelOpeners<Model> {
  simulated(params: Params, model: ClientModel, served: ServedModel, listeners: Listeners): Model;
  encrypted(keyring: Keyring, worker: Worker, model: ClientModel, listeners: Listeners): Model;
}

async function openWholeModel<Model>(
  { simulated, encrypted }: ModelOpeners<Model>,
  model: ClientModel,
  served: ServedModel | undefined,
  options: SoftmaxOptions,
): Promise<Model> {
  checkOptions(options);
  const { simulate, redis, onProgress } = options;
  if (!served && redis === undefined) {
    const remedy = 'Give the URL of a queue whose workers have them with `redis`, or use the server half of the model.';
    throw new CiphermaxError('BAD_ARGUMENT', `This model has no weights of its layers. ${remedy}`);
  }
  const params = paramsNamed(options.params);
  if (simulate) {
    warn(SIMULATED, onProgress);
    return simulated(params, model, served!, options);
  }
  return withKeysAndWorker({ ...options, models: served && [served] }, (keyring, worker) =>
    encrypted(keyring, worker, model, options),
  );
}

/** Without `served`, the weights are with workers behind a queue or a gateway. */
export async function openEncryptedDecoder(
  model: ClientModel,
  served: ServedModel | undefined,
  options: SoftmaxOptions & GatewayOptions = {},
): Promise<Decoder> {
  if (options.server !== undefined) return (await import('./models/remote/decoder.js')).remoteDecoder(model, options);
  const { encryptedDecoder, simulatedDecoder } = await import('./models/run/decoder.js');
  return openWholeModel({ simulated: simulatedDecoder, encrypted: encryptedDecoder }, model, served, options);
}

export async function openEncryptedEncoder(
  model: ClientModel,
  served: ServedModel | undefined,
  options: SoftmaxOptions & GatewayOptions = {},
): Promise<Encoder> {
  if (options.server !== undefined) return (await import('./models/remote/encoder.js')).remoteEncoder(model, options);
  const { encryptedEncoder, simulatedEncoder } = await import('./models/run/encoder/keyed.js');
  return openWholeModel({ simulated: simulatedEncoder, encrypted: encryptedEncoder }, model, served, options);
}

export async function countWorkers(redis: string, signal?: AbortSignal, model?: string): Promise<number> {
  return (await import('./queue/status.js')).workersAt(redis, signal, model);
}
