// The cache of what OpenCL drivers compile from the kernels' source.
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { CiphermaxError } from '../../support/errors.js';
import { storeFile } from '../../support/output-file.js';
import type { Params } from '../params.js';
import { cacheFolder } from '../../support/paths.js';
import { loadAddon, type NativeDevice, type GpuInfo } from './addon.js';
import { sourceFor } from './kernel-source.js';
import { openClLibrary } from './opencl-devices.js';
import type { GpuFit } from './gpu-fit.js';

const DIGEST_BYTES = 32;

const digest = (data: string | Uint8Array): Buffer => createHash('sha256').update(data).digest();

/** A cached program follows its digest, since a driver may crash on a damaged one. */
function readCached(path: string): Uint8Array | undefined {
  try {
    const bytes = readFileSync(path);
    const program = bytes.subarray(DIGEST_BYTES);
    return digest(program).equals(bytes.subarray(0, DIGEST_BYTES)) ? program : undefined;
  } catch {
    return undefined;
  }
}

function writeCached(path: string, program: Uint8Array): void {
  try {
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    storeFile(path, Buffer.concat([digest(program), program]));
  } catch {
    // A cache that cannot be written costs one compilation at each start, and no more.
  }
}

/** Opens the back end with the cached program, or with a new one if there is none that the driver accepts. */
export function openWithProgram(params: Params, device: GpuInfo, fit: GpuFit): NativeDevice {
  const addon = loadAddon();
  const library = openClLibrary();
  const { index, platform, name, driver } = device;
  const open = (program: Uint8Array): NativeDevice =>
    new addon.Device(params.logDegree, BigUint64Array.from(params.primes), {
      ...fit,
      driver: 'opencl',
      library,
      index,
      program,
    });

  const source = sourceFor(params, fit);
  const key = digest(JSON.stringify([platform, name, driver, source])).toString('hex');
  const path = join(cacheFolder(), 'opencl', `${key.slice(0, 32)}.bin`);
  const cached = readCached(path);
  try {
    if (cached) return open(cached);
  } catch (error) {
    if (!(error instanceof CiphermaxError && error.code === 'DEVICE_FAILED')) throw error;
  }
  const program = addon.compileOpenCl(library, index, source);
  writeCached(path, program);
  return open(program);
}
