// The PTX that ships, which scripts/build-ptx.ts makes. A driver compiles it for its card, and keeps that itself.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { PARAMS_NAMES, paramsNamed, type Params } from '../params.js';
import { loadAddon, type GpuInfo, type NativeDevice } from './addon.js';
import { cudaLibrary } from './cuda-devices.js';
import type { GpuFit, KernelShape } from './gpu-fit.js';
import { GPU_FOLDER } from './kernel-source.js';

export interface PtxBuild {
  readonly params: Params;
  readonly shape: KernelShape;
}

/** The toy ring has only the first, which is the default. */
const GROUPS = [256, 128];
const TILE = 2048;

export function shippedBuilds(): PtxBuild[] {
  return PARAMS_NAMES.map((name) => paramsNamed(name)).flatMap((params) =>
    (params.insecure ? GROUPS.slice(0, 1) : GROUPS).flatMap((group) =>
      [false, true].map((doubles) => ({ params, shape: { group, tile: TILE, doubles } })),
    ),
  );
}

export function ptxPath({ params, shape }: PtxBuild): string {
  const name = `${params.name}-${shape.doubles ? 'doubles' : 'integers'}-${shape.group}.ptx`;
  return join(GPU_FOLDER, 'cuda', 'ptx', name);
}

export function openWithPtx(params: Params, { index }: GpuInfo, fit: GpuFit): NativeDevice {
  const builds = shippedBuilds().filter((build) => build.params.fingerprint === params.fingerprint);
  if (builds.length === 0) {
    const cause = `The CUDA kernels are built for ${PARAMS_NAMES.join(' and ')} only`;
    throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Use --device opencl or --device cpu for ${params.name}.`);
  }
  const build = builds.find(({ shape }) => shape.group === fit.group && shape.doubles === fit.doubles);
  const groups = [...new Set(builds.map(({ shape }) => shape.group))];
  if (!build) throw badArgument('CIPHERMAX_CUDA_GROUP', `${groups.join(' or ')} with CUDA`, fit.group);
  const driver = { driver: 'cuda', library: cudaLibrary(), index, program: readFileSync(ptxPath(build)) };
  const { Device } = loadAddon();
  return new Device(params.logDegree, BigUint64Array.from(params.primes), { ...fit, ...build.shape, ...driver });
}
