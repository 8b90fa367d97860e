// Which cards NVIDIA's driver offers, and why one that is there cannot be used.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { loadAddon, type CudaInfo } from './addon.js';
import { describeGpu } from './device-names.js';
import { betterFirst } from './gpu-fit.js';

/** What the shipped PTX needs: a driver of release 525, and a card of the GTX 10 series. */
const LEAST_DRIVER = 12.0;
const LEAST_CAPABILITY = 6.0;

const WHAT_TO_INSTALL =
  "Install NVIDIA's driver, release 525 or later. A container needs --gpus all, and WSL2 the driver for Windows.";
const PCI = { folder: '/sys/bus/pci/devices', nvidia: '0x10de', display: '0x03' };

export interface CudaSearch {
  readonly devices: readonly CudaInfo[];
  /** Why there are none, and what to do about it. */
  readonly problem?: string;
  /** Whether there are signs of a card all the same. */
  readonly unreachable?: boolean;
}

/** The driver's file; CIPHERMAX_CUDA_LIBRARY names another. */
export function cudaLibrary(): string {
  return process.env.CIPHERMAX_CUDA_LIBRARY || 'libcuda.so.1';
}

const describeCuda = (device: CudaInfo): string => describeGpu('cuda', device);

function busHasNvidiaCard(): boolean {
  const has = (slot: string, file: string, start: string): boolean =>
    readFileSync(join(PCI.folder, slot, file), 'utf8').startsWith(start);
  try {
    return readdirSync(PCI.folder).some((slot) => has(slot, 'vendor', PCI.nvidia) && has(slot, 'class', PCI.display));
  } catch {
    return false;
  }
}

export function findCudaDevices(): CudaSearch {
  const addon = loadAddon();
  try {
    const devices = addon.cudaDevices(cudaLibrary());
    if (devices.length > 0) return { devices };
    const hidden = process.env.CUDA_VISIBLE_DEVICES !== undefined;
    if (hidden) return { devices, problem: "NVIDIA's driver offers no card among CUDA_VISIBLE_DEVICES." };
    return { devices, problem: `NVIDIA's driver offers no card. ${WHAT_TO_INSTALL}`, unreachable: busHasNvidiaCard() };
  } catch (error) {
    if (!(error instanceof CiphermaxError)) throw error;
    const installed = !/cannot open shared object|no such file/i.test(error.message);
    if (installed) return { devices: [], problem: error.message, unreachable: true };
    return { devices: [], problem: `${error.message}. ${WHAT_TO_INSTALL}`, unreachable: busHasNvidiaCard() };
  }
}

/** Why the kernels do not run on a card, if they do not. */
export function cudaObstacle(device: CudaInfo): string | undefined {
  const { capability, driverVersion } = device;
  const subject = `The card ${describeCuda(device)}`;
  if (capability < LEAST_CAPABILITY) {
    return `${subject} has compute capability ${capability.toFixed(1)}, and CUDA's kernels need ${LEAST_CAPABILITY.toFixed(1)}.`;
  }
  if (driverVersion >= LEAST_DRIVER) return undefined;
  const cause = `has a driver for CUDA ${driverVersion.toFixed(1)}, and the kernels need ${LEAST_DRIVER.toFixed(1)}`;
  return `${subject} ${cause}. Install NVIDIA's driver of release 525 or later.`;
}

export function bestCuda(devices: readonly CudaInfo[]): CudaInfo | undefined {
  return devices.filter((device) => !cudaObstacle(device)).sort(betterFirst)[0];
}

/** Without an index, the best card. */
export function chooseCudaDevice(index?: number): CudaInfo {
  const { devices, problem } = findCudaDevices();
  if (problem) throw new CiphermaxError('DEVICE_FAILED', problem);
  const chosen = index === undefined ? (bestCuda(devices) ?? devices[0]) : devices.at(index);
  if (!chosen) throw badArgument('device', devices.map(describeCuda).join(' or '), `cuda:${index}`);
  const obstacle = cudaObstacle(chosen);
  if (obstacle) throw new CiphermaxError('DEVICE_FAILED', `${obstacle} Or use --device opencl or --device cpu.`);
  return chosen;
}
