import { availableParallelism } from 'node:os';
import { badArgument } from '../../support/errors.js';
import type { Params } from '../params.js';
import { loadAddon, type NativeDevice } from './addon.js';
import { checkDevice } from './device-check.js';
import type { Device } from './device.js';
import { bestGpu, chooseOpenClDevice, findOpenClDevices } from './opencl-devices.js';
import { fitToDevice, type OpenClOptions } from './opencl-fit.js';
import { openWithProgram } from './opencl-program.js';

export interface DeviceOptions extends OpenClOptions {
  /** `auto`, `cpu`, `opencl` or `opencl:INDEX`. */
  readonly device?: string;
  readonly threads?: number;
  /** Forces an instruction set, as the environment variable CIPHERMAX_KERNELS does. */
  readonly kernels?: string;
}

function openCpu(params: Params, { threads = availableParallelism(), kernels: forced }: DeviceOptions): Device {
  if (!Number.isInteger(threads) || threads < 1 || threads > 1024) {
    throw badArgument('threads', 'a whole number from 1 to 1024', threads);
  }
  const addon = loadAddon();
  const paths = addon.kernelPaths();
  const kernels = forced ?? (process.env.CIPHERMAX_KERNELS || paths[0]);
  if (!paths.includes(kernels)) {
    throw badArgument('CIPHERMAX_KERNELS', `one that this processor has (${paths.join(', ')})`, kernels);
  }
  return {
    native: new addon.Device(params.logDegree, BigUint64Array.from(params.primes), { kernels, threads }),
    description: `cpu (${kernels}, ${threads} thread${threads === 1 ? '' : 's'})`,
    // One at a time keeps a ciphertext in the cache from step to step.
    stackSize: 1,
    ownBytes: 0,
  };
}

/** An OpenCL device is checked against the CPU before it is handed out. If it fails, nothing takes its place. */
export function openDevice(params: Params, options: DeviceOptions = {}): Device {
  const { device: name = 'auto' } = options;
  const match = /^(?:auto|cpu|opencl(?::(\d+))?)$/.exec(name);
  if (!match) throw badArgument('device', 'auto, cpu, opencl or opencl:INDEX', name);
  if (name === 'cpu') return openCpu(params, options);
  const index = match[1] === undefined ? undefined : Number(match[1]);
  const found = name === 'auto' ? bestGpu(findOpenClDevices().devices) : chooseOpenClDevice(index);
  if (!found) return openCpu(params, options);

  const fit = fitToDevice(params, found, options);
  const reference = openCpu(params, options).native;
  let native: NativeDevice | undefined;
  try {
    native = openWithProgram(params, found, fit);
    const description = `opencl:${found.index} (${found.name.trim()})`;
    checkDevice(params, { native, description }, reference);
    return { native, description, stackSize: fit.stackSize, ownBytes: fit.ownBytes };
  } catch (error) {
    native?.close();
    throw error;
  } finally {
    reference.close();
  }
}
