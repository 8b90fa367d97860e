// Compiles the kernels for real GPUs, without a driver. Scratch memory is where a compiler puts the variables that do
// not fit in registers, and it is as slow as the card's main memory.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { paramsNamed } from '../../../he/params.js';
import { sourceFor } from '../../../he/ring/kernel-source.js';

const sourceWith = (doubles: boolean) => sourceFor(paramsNamed('n16'), { group: 256, tile: 2048, doubles });
const kernels = [...new Set(sourceWith(false).match(/(?<=^KERNEL(?:_IN)?\()\w+/gm))];

/** No compiler can keep this array in registers. */
const NEEDS_SCRATCH = `kernel void control(global uint* words) {
  uint own[512];
  for (uint i = 0; i < words[0]; i++) own[words[i]] = i;
  words[0] = own[words[1]];
}`;

const builtins = ['-include', join(import.meta.dirname, 'builtins.cl')];
const amd = (processor: string) => ({
  flags: ['--target=amdgcn-amd-amdhsa', `-mcpu=${processor}`, '-nogpulib', ...builtins],
  kernel: /\.amdhsa_kernel (\w+)/g,
  scratch: /\.amdhsa_private_segment_fixed_size [1-9]\d*/g,
});
// PTX and SPIR have any number of registers, so these show arrays in memory, and not what a driver may spill later.
const TARGETS = {
  'AMD GCN (gfx906)': amd('gfx906'),
  'AMD CDNA (gfx90a)': amd('gfx90a'),
  'AMD RDNA (gfx1030)': amd('gfx1030'),
  'NVIDIA (sm_80)': {
    flags: ['--target=nvptx64-nvidia-nvcl', '-march=sm_80', ...builtins],
    kernel: /\.entry (\w+)/g,
    scratch: /__local_depot\d+\[\d+\]/g,
  },
  'Intel (SPIR)': {
    flags: ['--target=spir64', '-emit-llvm'],
    kernel: /define .*spir_kernel void @(\w+)/g,
    scratch: /= alloca .*/g,
  },
};

describe.each(Object.entries(TARGETS))('for %s', (target, { flags, kernel, scratch }) => {
  const compile = (input: string) => {
    // The macro is one that a driver defines.
    const args = [
      '-x',
      'cl',
      '-cl-std=CL1.2',
      '-D__OPENCL_VERSION__=120',
      '-O3',
      '-Werror',
      ...flags,
      '-S',
      '-o',
      '-',
      '-',
    ];
    return execFileSync('clang', args, { input, encoding: 'utf8', maxBuffer: 2 ** 26 });
  };

  test('every kernel compiles without scratch memory', () => {
    // These are the cards with fast doubles.
    const output = compile(sourceWith(/CDNA|sm_80/.test(target)));
    expect([...output.matchAll(kernel)].map(([, name]) => name)).toEqual(kernels);
    expect(output.match(scratch)).toBeNull();
  });

  test('the same check finds a kernel that needs it', () => {
    expect(compile(NEEDS_SCRATCH).match(scratch)).toHaveLength(1);
  });
});
