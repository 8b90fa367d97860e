import { availableParallelism } from 'node:os';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { Params } from '../params.js';
import { loadAddon, type NativeDevice, type GpuInfo } from './addon.js';
import { checkDevice, checkKernels } from './device-check.js';
import { parseDeviceName } from './device-names.js';
import { timeDevice } from './device-timing.js';
import type { Device } from './device.js';
import { openIdle } from './idle-device.js';
import { bestGpu, chooseOpenClDevice, describeOpenCl, findOpenClDevices } from './opencl-devices.js';
import { fitToDevice, type GpuFit, type GpuOptions } from './gpu-fit.js';
import { openWithProgram } from './opencl-program.js';

export interface DeviceOptions extends GpuOptions {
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
  checkKernels(addon, params, kernels);
  return {
    native: new addon.Device(params.logDegree, BigUint64Array.from(params.primes), { kernels, threads }),
    description: `cpu (${kernels}, ${threads} thread${threads === 1 ? '' : 's'})`,
    // One at a time keeps a ciphertext in the cache from step to step.
    stackSize: 1,
    ownBytes: 0,
  };
}

function smallerBudget({ budget, leastBudget }: GpuFit, native: NativeDevice): number | undefined {
  const smaller = budget > leastBudget ? Math.max(leastBudget, Math.floor(budget / 2)) : undefined;
  try {
    return native.finish().refusedSlabs > 0 ? smaller : undefined;
  } catch {
    // The driver ran out in the middle of its work, which a pool cannot mend.
    return smaller;
  }
}

function openOpenCl(params: Params, found: GpuInfo, options: DeviceOptions, cpu: Device): Device {
  const fit = fitToDevice(params, found, options);
  const native = openWithProgram(params, found, fit);
  const device = {
    native,
    description: describeOpenCl(found),
    stackSize: fit.stackSize,
    ownBytes: fit.ownBytes,
    smallerBudget: (): number | undefined => smallerBudget(fit, native),
  };
  try {
    checkDevice(params, device, cpu.native);
    return device;
  } catch (error) {
    const memory = error instanceof CiphermaxError && error.code === 'OUT_OF_MEMORY' && device.smallerBudget();
    native.close();
    if (memory) return openOpenCl(params, found, { ...options, memory }, cpu);
    throw error;
  }
}

/** Every device is checked on known values before it is handed out. If it fails, nothing takes its place. */
export function openDevice(params: Params, options: DeviceOptions = {}): Device {
  const name = parseDeviceName(options.device ?? 'auto');
  if (name.kind === 'cpu') return openCpu(params, options);
  if (name.kind === 'idle') return openIdle(params, name.bytes, options);
  const found = name.kind === 'opencl' ? chooseOpenClDevice(name.index) : bestGpu(findOpenClDevices().devices);
  const cpu = openCpu(params, options);
  if (!found) return cpu;

  let other: Device | undefined;
  let chosen: Device | undefined;
  try {
    other = openOpenCl(params, found, options, cpu);
    // An integrated GPU has the CPU's memory and weak 64-bit multipliers, so it has to earn its place.
    const slower =
      name.kind === 'auto' && found.sharesHostMemory && timeDevice(params, other) >= timeDevice(params, cpu);
    chosen = slower ? cpu : other;
    return chosen;
  } finally {
    for (const device of [cpu, other]) if (device !== chosen) device?.native.close();
  }
}
