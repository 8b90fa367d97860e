// Takes the place of the compiler's header in the emulated build, where SIMDe computes the intrinsics in plain C++.
#pragma once

// Otherwise SIMDe would include the compiler's header, and find this one.
#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#include <cstdint>
#include <cstring>

// SIMDe has no IFMA. Each lane multiplies the low 52 bits of two words, and adds one half of the 104-bit product.
inline __m512i EmulatedMultiplyAdd52(__m512i sum, __m512i x, __m512i y, int shift) {
  constexpr std::uint64_t kMask = (std::uint64_t{1} << 52) - 1;
  std::uint64_t sums[8], xs[8], ys[8];
  std::memcpy(sums, &sum, sizeof sums);
  std::memcpy(xs, &x, sizeof xs);
  std::memcpy(ys, &y, sizeof ys);
  for (int lane = 0; lane < 8; lane++) {
    const auto product = static_cast<unsigned __int128>(xs[lane] & kMask) * (ys[lane] & kMask);
    sums[lane] += static_cast<std::uint64_t>(product >> shift) & kMask;
  }
  std::memcpy(&sum, sums, sizeof sums);
  return sum;
}

#define _mm512_madd52lo_epu64(sum, x, y) EmulatedMultiplyAdd52(sum, x, y, 0)
#define _mm512_madd52hi_epu64(sum, x, y) EmulatedMultiplyAdd52(sum, x, y, 52)

// SIMDe 0.7 lacks these two as well. Without a mask, the width of the elements makes no difference.
#ifndef _mm512_broadcast_i64x2
#define _mm512_broadcast_i64x2(x) _mm512_broadcast_i32x4(x)
#endif
#ifndef _mm512_srai_epi64
using EmulatedSignedWords = std::int64_t __attribute__((vector_size(64)));
#define _mm512_srai_epi64(x, bits) reinterpret_cast<__m512i>(reinterpret_cast<EmulatedSignedWords>(x) >> (bits))
#endif
