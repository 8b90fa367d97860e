// Wires a softmax service from its options: the simulator, a worker in this process, or workers behind a queue.
import { EncryptedService } from './attention/service/encrypted-service.js';
import { SimulatedService } from './attention/service/simulated-service.js';
import type { SoftmaxOptions, SoftmaxService } from './attention/service/service.js';
import { startLocalWorker, type LocalWorkerOptions } from './jobs/local-worker.js';
import type { Worker } from './jobs/worker.js';
import { badArgument, CiphermaxError } from './support/errors.js';
import { Keyring } from './he/keys/keyring.js';
import { paramsNamed } from './he/params.js';
import { mergeRequests } from './attention/service/merge.js';
import { warn, warnIfInsecure } from './support/progress.js';

/** In process, a second job is encrypted while the first is evaluated. Behind a queue, more can go to more workers. */
const JOBS_AT_ONCE = { local: 2, queued: 4 };

function checkOptions(options: SoftmaxOptions): void {
  if (typeof options !== 'object' || options === null) throw badArgument('options', 'an object', options);
  const { simulate, redis, device, onProgress, signal } = options;
  if (simulate !== undefined && typeof simulate !== 'boolean') throw badArgument('simulate', 'true or false', simulate);
  if (onProgress !== undefined && typeof onProgress !== 'function')
    throw badArgument('onProgress', 'a function', onProgress);
  if (signal !== undefined && !(signal instanceof AbortSignal)) throw badArgument('signal', 'an AbortSignal', signal);
  if (simulate && (redis !== undefined || String(device).startsWith('opencl'))) {
    throw new CiphermaxError(
      'BAD_ARGUMENT',
      'The simulator uses no worker. Leave out `simulate`, or `redis` and `device`.',
    );
  }
  signal?.throwIfAborted();
}

export function openLocalWorker(options: LocalWorkerOptions = {}): ReturnType<typeof startLocalWorker> {
  return startLocalWorker(new URL('./worker-thread.js', import.meta.url), options);
}

export async function openWorker(options: SoftmaxOptions): Promise<Worker> {
  const { redis, device, threads, params, onProgress, signal } = options;
  if (redis === undefined) return openLocalWorker({ device, threads, params });
  if (device !== undefined && device !== 'auto') {
    warn('Behind a queue each worker chooses its device, so `device` has no effect.', onProgress);
  }
  return (await import('./queue/producer.js')).connectQueue(redis, { onProgress, signal });
}

async function openUnmerged(options: SoftmaxOptions): Promise<SoftmaxService> {
  const { simulate, redis, onProgress, signal } = options;
  const params = paramsNamed(options.params);
  if (simulate) {
    warn('This run is simulated. Nothing is encrypted.', onProgress);
    return new SimulatedService(params, options);
  }
  warnIfInsecure(params, onProgress);

  const worker = await openWorker(options);
  try {
    const jobsAtOnce = redis === undefined ? JOBS_AT_ONCE.local : JOBS_AT_ONCE.queued;
    return new EncryptedService(await Keyring.open(options, 'create'), worker, { onProgress, signal, jobsAtOnce });
  } catch (error) {
    await worker.close();
    throw error;
  }
}

export async function openSoftmaxService(options: SoftmaxOptions = {}): Promise<SoftmaxService> {
  checkOptions(options);
  const service = await openUnmerged(options);
  try {
    return mergeRequests(service, options.mergeWait);
  } catch (error) {
    await service.close();
    throw error;
  }
}

export async function countWorkers(redis: string, signal?: AbortSignal): Promise<number> {
  return (await import('./queue/status.js')).workersAt(redis, signal);
}
