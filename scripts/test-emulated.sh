#!/bin/sh
# The tests of the AVX-512 and IFMA kernels on any x86-64 processor, with SIMDe in place of those instructions.
set -eu

target=$(node -p 'process.platform + "-" + process.arch')
if [ "${target#*-}" != x64 ]; then
  echo 'Skipped: the AVX-512 kernels are built only on x86-64.'
  exit 0
fi
tsx scripts/build-native.ts --emulate
export CIPHERMAX_ADDON="$PWD/build/$target-emulated/ciphermax.node"
# Were the paths missing, every test would be skipped and the run would pass.
node -e 'assert(require(process.env.CIPHERMAX_ADDON).kernelPaths().includes("avx512-ifma"))'
vitest run test/he/kernels.test.ts --testNamePattern 'the avx512'
