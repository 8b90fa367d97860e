import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { ptxPath, shippedBuilds, type PtxBuild } from '../../../he/ring/cuda-program.js';
import { cudaTools, makeOnce } from '../../../scripts/cuda-tools.js';
import { PACKAGE_ROOT } from '../../../support/paths.js';
import { translatePtx } from './translate-ptx.js';

const SANITIZED = /-sanitized/.test(process.env.CIPHERMAX_ADDON ?? '');
const MODE = SANITIZED ? ['-O1', '-fsanitize=address,undefined', '-fno-sanitize-recover=all'] : ['-O1'];
const FLAGS = [...MODE, '-std=c++17', '-shared', '-fPIC', '-march=native', '-ffp-contract=off', '-fno-strict-aliasing'];
const SOURCES = ['stand-in.cpp', 'kernel.hpp', 'kernel-runtime.hpp', 'translate-ptx.ts'];

const read = (file: string) => readFileSync(join(import.meta.dirname, file), 'utf8');
const fnv1a = (bytes: Buffer) => bytes.reduce((hash, byte) => Math.imul(hash ^ byte, 16777619), 2166136261) >>> 0;

/** The compiler is not to run under the sanitizers itself. */
export function compile(args: string[], input: string) {
  const env = { ...process.env, LD_PRELOAD: '' };
  return execFileSync(process.env.CXX || 'c++', ['-x', 'c++', '-', ...args], { input, env, stdio: 'pipe' });
}

const toyInIntegers = ({ params, shape }: PtxBuild) => params.insecure && !shape.doubles;

/** Builds the stand-in driver and some of the shipped PTX for it, and gives the environment that selects it. */
export async function standInDriver(wanted: (build: PtxBuild) => boolean = toyInIntegers) {
  const version = createHash('sha256')
    .update([...FLAGS, ...SOURCES.map(read)].join())
    .digest('hex');
  const folder = join(PACKAGE_ROOT, 'build', `stand-in-${version.slice(0, 12)}`);
  const includes = ['-I', import.meta.dirname, '-isystem', (await cudaTools()).includeFolder];
  const library = (name: string, source: () => string) =>
    makeOnce(join(folder, name), () => {
      const partial = join(folder, `${name}.partial`);
      compile([...FLAGS, ...includes, '-o', partial, '-ldl'], source());
      renameSync(partial, join(folder, name));
    });
  for (const build of shippedBuilds().filter(wanted)) {
    const ptx = readFileSync(ptxPath(build));
    await library(`${fnv1a(ptx)}.so`, () => translatePtx(ptx.toString()));
  }
  const driver = await library('libcuda.so', () => read('stand-in.cpp'));
  return { CIPHERMAX_CUDA_LIBRARY: driver, CUDA_STAND_IN_KERNELS: folder };
}
