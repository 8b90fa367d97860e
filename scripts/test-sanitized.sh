#!/bin/sh
# The addon's tests, those of the GPU host code and the stand-in CUDA driver too, under AddressSanitizer and UBSan. Needs GCC.
set -eu

tsx scripts/build-native.ts --sanitize
CIPHERMAX_ADDON="$PWD/build/$(node -p 'process.platform + "-" + process.arch')-sanitized/ciphermax.node"
# The sanitizer has to load first, and to find the C++ library's exceptions. Node itself frees little at exit.
LD_PRELOAD="$("${CXX:-c++}" -print-file-name=libasan.so) $("${CXX:-c++}" -print-file-name=libstdc++.so)"
export CIPHERMAX_ADDON LD_PRELOAD ASAN_OPTIONS=detect_leaks=0
vitest run test/he/kernels.test.ts test/he/key-loading.test.ts test/he/evaluator.test.ts test/he/opencl/operations.test.ts \
  test/he/opencl/devices.test.ts test/he/cuda/devices.test.ts test/he/gpu/card.test.ts test/he/floats.test.ts
