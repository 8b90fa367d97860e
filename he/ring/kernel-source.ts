// The one source of the GPU kernels.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../support/paths.js';
import type { Params } from '../params.js';
import type { KernelShape } from './gpu-fit.js';

export const GPU_FOLDER: string = join(PACKAGE_ROOT, 'he', 'native', 'gpu');

/** The other files follow by name, and may use these. */
const FIRST = ['common.cl', 'butterflies.cl', 'ntt.cl'];

export function sourceFor({ logDegree, primes }: Params, { group, tile, doubles }: KernelShape): string {
  const constants = {
    LOG_N: logDegree,
    PRIMES: primes.length,
    PRIME_BITS: Math.max(...primes.map((prime) => prime.toString(2).length)),
    GROUP: group,
    LOG_TILE: Math.log2(tile),
    DOUBLES: doubles ? 1 : 0,
  };
  const names = new Set([...FIRST, ...readdirSync(join(GPU_FOLDER, 'kernels')).sort()]);
  const files = ['tasks.hpp', ...[...names].filter((name) => name.endsWith('.cl')).map((name) => `kernels/${name}`)];
  return [
    ...Object.entries(constants).map(([name, value]) => `#define ${name} ${value}`),
    ...files.map((file) => `#line 1 "${file}"\n${readFileSync(join(GPU_FOLDER, file), 'utf8')}`),
  ].join('\n');
}
