// Which OpenCL devices there are, and which one to take.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { loadAddon, type GpuInfo } from './addon.js';
import { describeGpu } from './device-names.js';
import { betterFirst } from './gpu-fit.js';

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

const describeOpenCl = (device: GpuInfo): string => describeGpu('opencl', device);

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

/** Why the kernels do not run on a device, if they do not. */
export function openClObstacle(device: GpuInfo): string | undefined {
  const version = /, (OpenCL 1\.[01])\b/.exec(device.driver)?.[1];
  return (
    version && `The device ${describeOpenCl(device)} has ${version}, and the kernels need 1.2. Install a newer driver.`
  );
}

export function bestGpu(devices: readonly GpuInfo[]): GpuInfo | undefined {
  return devices.filter((device) => device.gpu && !openClObstacle(device)).sort(betterFirst)[0];
}

/** Without an index, the best GPU, or else the first device of any kind. */
export function chooseOpenClDevice(index?: number): GpuInfo {
  const { devices, problem } = findOpenClDevices();
  if (problem) throw new CiphermaxError('DEVICE_FAILED', `${problem} Or use --device cpu.`);
  const best = bestGpu(devices) ?? devices.find((device) => !openClObstacle(device)) ?? devices[0];
  const chosen = index === undefined ? best : devices.at(index);
  if (!chosen) throw badArgument('device', devices.map(describeOpenCl).join(' or '), `opencl:${index}`);
  const obstacle = openClObstacle(chosen);
  if (obstacle) throw new CiphermaxError('DEVICE_FAILED', `${obstacle} Or use --device cpu.`);
  return chosen;
}
