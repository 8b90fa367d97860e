// NVIDIA's tools, from PyPI. Only contributors need them: a user needs the driver alone.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { lock } from 'proper-lockfile';
import { PACKAGE_ROOT } from '../support/paths.js';

export const CUDA_REQUIREMENTS: string = join(PACKAGE_ROOT, 'scripts', 'cuda-tools.txt');
/** The pinned releases are built for nothing else. */
export const HAS_CUDA_TOOLS: boolean = process.platform === 'linux' && process.arch === 'x64';

export interface CudaTools {
  readonly nvrtcFolder: string;
  readonly ptxas: string;
  readonly includeFolder: string;
}

/** Runs `make` unless `path` is there, in one process at a time. */
export async function makeOnce(path: string, make: () => unknown): Promise<string> {
  mkdirSync(dirname(path), { recursive: true });
  const release = await lock(path, {
    realpath: false,
    stale: 300_000,
    retries: { retries: 1500, maxTimeout: 200, minTimeout: 200 },
  });
  try {
    if (!existsSync(path)) await make();
    return path;
  } finally {
    await release();
  }
}

/** Installs them into build/ at the first call. */
export async function cudaTools(): Promise<CudaTools> {
  const release = createHash('sha256').update(readFileSync(CUDA_REQUIREMENTS)).digest('hex').slice(0, 12);
  const folder = join(PACKAGE_ROOT, 'build', `cuda-tools-${release}`);
  const flags = ['--quiet', '--no-deps', '--no-compile', '--only-binary=:all:', '--target', folder];
  await makeOnce(folder, () =>
    execFileSync('python3', ['-m', 'pip', 'install', ...flags, '-r', CUDA_REQUIREMENTS], { stdio: 'pipe' }),
  );
  return {
    nvrtcFolder: join(folder, 'nvidia', 'cuda_nvrtc', 'lib'),
    ptxas: join(folder, 'nvidia', 'cuda_nvcc', 'bin', 'ptxas'),
    includeFolder: join(folder, 'nvidia', 'cuda_runtime', 'include'),
  };
}
