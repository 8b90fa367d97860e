import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { GPU_FOLDER } from '../../../he/ring/kernel-source.js';
import { cudaTools, HAS_CUDA_TOOLS } from '../../../scripts/cuda-tools.js';
import { cacheFolder } from '../../../support/paths.js';
import { compile } from './support.js';

const folder = join(GPU_FOLDER, 'cuda');
const api = readFileSync(join(folder, 'api.hpp'), 'utf8');

async function check(text: string) {
  const header = join(cacheFolder(), 'api.hpp');
  writeFileSync(header, text);
  const flags = ['-std=c++17', '-fsyntax-only', '-I', folder, '-isystem', (await cudaTools()).includeFolder];
  compile([...flags, `-DAPI_HEADER="${header}"`], readFileSync(join(import.meta.dirname, 'declarations.cpp'), 'utf8'));
}

test.skipIf(!HAS_CUDA_TOOLS)("our declarations of the driver's calls are those of NVIDIA's header", () => check(api));

test.skipIf(!HAS_CUDA_TOOLS)('the same check finds a wrong constant, an outdated name and a wrong type', async () => {
  const wrong = api
    .replace('NOT_READY, 600', 'NOT_READY, 601')
    .replace('cuMemAlloc_v2', 'cuMemAlloc')
    .replace('cuMemFree_v2, Address', 'cuMemFree_v2, unsigned');
  const { message } = await check(wrong).then(
    () => new Error('It compiled.'),
    (error) => error,
  );
  for (const fault of ['NOT_READY differs', 'cuMemAlloc is outdated', 'cuMemFree_v2 differs'])
    expect(message).toContain(fault);
});
