import { availableParallelism } from 'node:os';
import { badArgument } from '../errors.js';
import type { Params } from '../params.js';
import { loadAddon, type NativeDevice } from './addon.js';

export interface DeviceOptions {
  readonly device?: string;
  readonly threads?: number;
  /** Forces an instruction set, as the environment variable CIPHERMAX_KERNELS does. */
  readonly kernels?: string;
}

export interface Device {
  readonly native: NativeDevice;
  /** For people, as in "cpu (avx2, 4 threads)". */
  readonly description: string;
  /** How many ciphertexts one call should cover. */
  readonly stackSize: number;
}

export function openDevice(params: Params, options: DeviceOptions = {}): Device {
  const { device = 'auto', threads = availableParallelism() } = options;
  if (device !== 'auto' && device !== 'cpu') throw badArgument('device', 'auto or cpu', device);
  if (!Number.isInteger(threads) || threads < 1 || threads > 1024) {
    throw badArgument('threads', 'a whole number from 1 to 1024', threads);
  }
  const addon = loadAddon();
  const paths = addon.kernelPaths();
  const kernels = options.kernels ?? (process.env.CIPHERMAX_KERNELS || paths[0]);
  if (!paths.includes(kernels)) {
    throw badArgument('CIPHERMAX_KERNELS', `one that this processor has (${paths.join(', ')})`, kernels);
  }
  return {
    native: new addon.Device(params.logDegree, BigUint64Array.from(params.primes), { kernels, threads }),
    description: `cpu (${kernels}, ${threads} thread${threads === 1 ? '' : 's'})`,
    // One at a time keeps a ciphertext in the cache from step to step.
    stackSize: 1,
  };
}
