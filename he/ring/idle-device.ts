// A card that computes nothing and takes no time, behind the whole host layer. It shows what the host costs.
import type { Params } from '../params.js';
import { loadAddon } from './addon.js';
import { idleDevice } from './device-names.js';
import type { Device } from './device.js';
import { fitToDevice, type GpuOptions } from './gpu-fit.js';

const LIMITS = {
  name: 'The idle device',
  platform: 'none',
  doublesSlowdown: 2,
  sharesHostMemory: false,
  localBytes: 48 * 2 ** 10,
  largestGroup: 1024,
};

export function openIdle(params: Params, bytes: number, options: GpuOptions): Device {
  const fit = fitToDevice(params, { ...LIMITS, memoryBytes: bytes, largestAllocation: bytes }, options);
  const { Device } = loadAddon();
  return {
    native: new Device(params.logDegree, BigUint64Array.from(params.primes), { ...fit, driver: 'idle' }),
    name: idleDevice(bytes),
    description: `idle (${bytes / 1e9} GB; it computes nothing, so no result was checked)`,
    stackSize: fit.stackSize,
    ownBytes: fit.ownBytes,
    card: fit,
  };
}
