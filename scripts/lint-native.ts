// Runs clang-tidy on each C++ file, with the flags that it is built with.
import { execFile } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { PACKAGE_ROOT } from '../support/paths.js';
import { cudaTools, HAS_CUDA_TOOLS } from './cuda-tools.js';
import { NATIVE_FOLDER, nativeSources } from './native-sources.js';

const pending = nativeSources(process.arch).map(({ file, flags }) => [join(NATIVE_FOLDER, file), '--', ...flags]);
pending.push([join(PACKAGE_ROOT, 'test', 'he', 'opencl', 'faulty-loader.cpp'), '--', '-std=c++17']);
if (HAS_CUDA_TOOLS) {
  const standIn = join(PACKAGE_ROOT, 'test', 'he', 'cuda', 'stand-in.cpp');
  pending.push([standIn, '--', '-std=c++17', '-isystem', (await cudaTools()).includeFolder]);
}

async function lintAll(): Promise<void> {
  for (let args = pending.shift(); args; args = pending.shift()) {
    await promisify(execFile)('clang-tidy', ['--quiet', ...args], { maxBuffer: 2 ** 26 }).catch((error) => {
      console.error(error.stdout || error.message);
      process.exitCode = 1;
    });
  }
}

await Promise.all(Array.from({ length: availableParallelism() }, lintAll));
