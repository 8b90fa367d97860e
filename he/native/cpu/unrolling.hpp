// What the kernels tell the compiler.
#pragma once

#define CIPHERMAX_INLINE [[gnu::always_inline]] inline
#define CIPHERMAX_LAMBDA __attribute__((always_inline))
// Unrolled, the sanitizers' checks would take minutes to compile.
#ifdef __SANITIZE_ADDRESS__
#define CIPHERMAX_UNROLL
#else
#define CIPHERMAX_UNROLL _Pragma("GCC unroll 16")
#endif
