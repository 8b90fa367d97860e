import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { createParams } from '../../../he/params.js';
import { cacheFolder, PACKAGE_ROOT } from '../../../support/paths.js';

// PoCL takes seconds to compile the kernels, so all test files share its cache.
process.env.POCL_CACHE_DIR ??= join(PACKAGE_ROOT, 'build', 'pocl-cache');

export const MIB = 2 ** 20;

/** The narrowest and the widest primes that the addon takes. */
export const extremeRing = (logDegree: number) =>
  createParams({ name: 'insecure-extremes', logDegree, scaleBits: 30, primeBits: [60, 32, 60, 45, 33, 60, 59] });

/** Builds faulty-loader.cpp, for CIPHERMAX_OPENCL_LIBRARY. */
export function buildFaultyLoader() {
  const path = join(cacheFolder(), 'faulty-loader.so');
  const source = join(PACKAGE_ROOT, 'test', 'he', 'opencl', 'faulty-loader.cpp');
  const link = ['-Wl,--no-as-needed', '-l:libOpenCL.so.1', '-ldl'];
  execFileSync(process.env.CXX || 'c++', ['-std=c++17', '-shared', '-fPIC', source, '-o', path, ...link]);
  return path;
}
