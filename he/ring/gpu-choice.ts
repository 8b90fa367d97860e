// Which GPU `auto` takes, and what it says of those that it passes over.
import type { GpuInfo } from './addon.js';
import { bestCuda, cudaObstacle, findCudaDevices } from './cuda-devices.js';
import type { GpuDriver } from './device-names.js';
import { bestGpu, findOpenClDevices, openClObstacle } from './opencl-devices.js';

export interface Gpu {
  readonly driver: GpuDriver;
  readonly info: GpuInfo;
}

export interface GpuChoice {
  readonly gpu?: Gpu;
  /** For each card that is there and cannot be used: why, and what to do. */
  readonly obstacles: readonly string[];
}

export function chooseGpu(): GpuChoice {
  const cuda = findCudaDevices();
  const card = bestCuda(cuda.devices);
  if (card) return { gpu: { driver: 'cuda', info: card }, obstacles: [] };
  const { devices } = findOpenClDevices();
  const info = bestGpu(devices);
  const obstacles = [
    cuda.unreachable ? `An NVIDIA card or its driver is here, but CUDA does not work. ${cuda.problem}` : undefined,
    ...cuda.devices.map(cudaObstacle),
    ...(info ? [] : devices.filter(({ gpu }) => gpu).map(openClObstacle)),
  ];
  return { gpu: info && { driver: 'opencl', info }, obstacles: obstacles.filter((text) => text !== undefined) };
}
