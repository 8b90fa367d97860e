// What `device` may be.
import { badArgument } from '../../support/errors.js';
import type { GpuInfo } from './addon.js';

export const DEVICE_NAMES = 'auto, cpu, cuda, cuda:INDEX, opencl or opencl:INDEX';

export type GpuDriver = 'cuda' | 'opencl';

export type DeviceName =
  | { readonly kind: 'auto' | 'cpu' }
  | { readonly kind: GpuDriver; readonly index?: number }
  | { readonly kind: 'idle'; readonly bytes: number };

const IDLE = /^unchecked-idle:(\d+)$/;

/** Benchmarks turn `--device idle` into this name. Nothing else does, since all results of that device are wrong. */
export const idleDevice = (bytes = 80e9): string => `unchecked-idle:${Math.round(bytes)}`;

export const isIdle = (device: string | undefined): boolean => IDLE.test(device ?? '');

/** Whether a name, or a device's description, is that of a GPU back end. */
export const namesGpu = (device: string | undefined): boolean =>
  isIdle(device) || /^(cuda|opencl|idle)/.test(device ?? '');

export function describeGpu(driver: GpuDriver, { index, name }: GpuInfo): string {
  return `${driver}:${index} (${name.trim()})`;
}

/** `option` is what the user wrote the name for. */
export function parseDeviceName(name: string, option = 'device'): DeviceName {
  if (name === 'auto' || name === 'cpu') return { kind: name };
  const idle = IDLE.exec(name);
  if (idle) return { kind: 'idle', bytes: Number(idle[1]) };
  const gpu = /^(cuda|opencl)(?::(\d+))?$/.exec(name);
  if (gpu) return { kind: gpu[1] as GpuDriver, index: gpu[2] === undefined ? undefined : Number(gpu[2]) };
  const why = name === 'idle' ? ' (idle computes nothing, so only benchmarks take it)' : '';
  throw badArgument(option, DEVICE_NAMES + why, name);
}
