import { availableParallelism } from 'node:os';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { warn } from '../../support/progress.js';
import type { Params } from '../params.js';
import { loadAddon, type NativeDevice } from './addon.js';
import { chooseCudaDevice } from './cuda-devices.js';
import { openWithPtx } from './cuda-program.js';
import { checkDevice, checkKernels } from './device-check.js';
import { describeGpu, parseDeviceName, type DeviceName } from './device-names.js';
import { timeDevice } from './device-timing.js';
import type { Device } from './device.js';
import { chooseGpu, type Gpu, type GpuChoice } from './gpu-choice.js';
import { openIdle } from './idle-device.js';
import { chooseOpenClDevice } from './opencl-devices.js';
import { fitToDevice, type GpuFit, type GpuOptions } from './gpu-fit.js';
import { openWithProgram } from './opencl-program.js';

export interface DeviceOptions extends GpuOptions {
  /** `auto`, `cpu`, `cuda`, `cuda:INDEX`, `opencl` or `opencl:INDEX`. */
  readonly device?: string;
  /** Hears why `auto` passed over a card. Without it, Node prints that as a warning. */
  readonly onWarning?: (message: string) => void;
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
    name: 'cpu',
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

function openGpu(params: Params, gpu: Gpu, options: DeviceOptions, cpu: Device): Device {
  const fit = fitToDevice(params, gpu.info, options);
  const native = (gpu.driver === 'cuda' ? openWithPtx : openWithProgram)(params, gpu.info, fit);
  const device = {
    native,
    name: `${gpu.driver}:${gpu.info.index}`,
    description: describeGpu(gpu.driver, gpu.info),
    stackSize: fit.stackSize,
    ownBytes: fit.ownBytes,
    card: fit,
    smallerBudget: (): number | undefined => smallerBudget(fit, native),
  };
  try {
    checkDevice(params, device, cpu.native);
    return device;
  } catch (error) {
    const memory = error instanceof CiphermaxError && error.code === 'OUT_OF_MEMORY' && device.smallerBudget();
    native.close();
    if (memory) return openGpu(params, gpu, { ...options, memory }, cpu);
    throw error;
  }
}

function gpuNamed(name: DeviceName): GpuChoice {
  if (name.kind === 'cuda') return { gpu: { driver: 'cuda', info: chooseCudaDevice(name.index) }, obstacles: [] };
  if (name.kind === 'opencl') return { gpu: { driver: 'opencl', info: chooseOpenClDevice(name.index) }, obstacles: [] };
  return chooseGpu();
}

/** Every device is checked on known values before it is handed out. If it fails, nothing takes its place. */
export function openDevice(params: Params, options: DeviceOptions = {}): Device {
  const name = parseDeviceName(options.device ?? 'auto');
  if (name.kind === 'cpu') return openCpu(params, options);
  if (name.kind === 'idle') return openIdle(params, name.bytes, options);
  const { gpu, obstacles } = gpuNamed(name);
  const cpu = openCpu(params, options);
  const instead = gpu ? describeGpu(gpu.driver, gpu.info) : 'the CPU';
  if (obstacles.length > 0)
    (options.onWarning ?? warn)(`${obstacles.join(' ')} Using ${instead}; --device chooses without this warning.`);
  if (!gpu) return cpu;

  let other: Device | undefined;
  let chosen: Device | undefined;
  try {
    other = openGpu(params, gpu, options, cpu);
    // An integrated GPU has the CPU's memory and weak 64-bit multipliers, so it has to earn its place.
    const slower =
      name.kind === 'auto' && gpu.info.sharesHostMemory && timeDevice(params, other) >= timeDevice(params, cpu);
    chosen = slower ? cpu : other;
    return chosen;
  } finally {
    for (const device of [cpu, other]) if (device !== chosen) device?.native.close();
  }
}
