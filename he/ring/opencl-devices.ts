// Which OpenCL devices there are, and which one to take.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { loadAddon, type GpuInfo } from './addon.js';

const WHAT_TO_INSTALL =
  "Install an OpenCL loader and your card's driver. On Debian or Ubuntu those are ocl-icd-libopencl1 and one of " +
  'nvidia-opencl-icd, rocm-opencl-icd or intel-opencl-icd; pocl-opencl-icd runs the kernels without a card.';

export interface OpenClSearch {
  readonly devices: readonly GpuInfo[];
  /** Why there are none, and what to do about it. */
  readonly problem?: string;
}

/** The loader's file; CIPHERMAX_OPENCL_LIBRARY names another. */
export function openClLibrary(): string {
  const standard =
    process.platform === 'darwin' ? '/System/Library/Frameworks/OpenCL.framework/OpenCL' : 'libOpenCL.so.1';
  return process.env.CIPHERMAX_OPENCL_LIBRARY || standard;
}

export function describeOpenCl({ index, name }: GpuInfo): string {
  return `opencl:${index} (${name.trim()})`;
}

export function findOpenClDevices(): OpenClSearch {
  const addon = loadAddon();
  const none = (reason: string): OpenClSearch => ({
    devices: [],
    problem: `${reason.replace(/\.$/, '')}. ${WHAT_TO_INSTALL}`,
  });
  try {
    const devices = addon.openClDevices(openClLibrary());
    return devices.length > 0 ? { devices } : none('No OpenCL platform offers a device');
  } catch (error) {
    if (!(error instanceof CiphermaxError)) throw error;
    return none(error.message);
  }
}

/** The OpenCL version of a device that is too old for the kernels. */
export function outdatedVersion({ driver }: GpuInfo): string | undefined {
  return /, (OpenCL 1\.[01])\b/.exec(driver)?.[1];
}

/** A card goes before an integrated GPU, and then more memory before less. */
export function bestGpu(devices: readonly GpuInfo[]): GpuInfo | undefined {
  return devices
    .filter((device) => device.gpu && !outdatedVersion(device))
    .sort((a, b) => Number(a.sharesHostMemory) - Number(b.sharesHostMemory) || b.memoryBytes - a.memoryBytes)
    .at(0);
}

/** Without an index, the best GPU, or else the first device of any kind. */
export function chooseOpenClDevice(index?: number): GpuInfo {
  const { devices, problem } = findOpenClDevices();
  if (problem) throw new CiphermaxError('DEVICE_FAILED', `${problem} Or use --device cpu.`);
  const best = bestGpu(devices) ?? devices.find((device) => !outdatedVersion(device)) ?? devices[0];
  const chosen = index === undefined ? best : devices.at(index);
  if (!chosen) throw badArgument('device', devices.map(describeOpenCl).join(' or '), `opencl:${index}`);
  const version = outdatedVersion(chosen);
  if (!version) return chosen;
  const cause = `The device ${describeOpenCl(chosen)} has ${version}, and the kernels need 1.2`;
  throw new CiphermaxError('DEVICE_FAILED', `${cause}. Install a newer driver, or use --device cpu.`);
}
