// Constant factors, in the forms that kernels/butterflies.cl multiplies by.
#pragma once

#include <cstring>

#include "tasks.hpp"

namespace ciphermax::gpu {

constexpr int kMostBitsForDoubles = 50;

inline Multiplier MultiplierOf(u64 w, u64 q) { return {w, ShoupQuotient(w, q, 64)}; }

inline Multiplier TwiddleOf(u64 w, u64 q, bool doubles) {
  if (!doubles) return MultiplierOf(w, q);
  const double centered = w > q / 2 ? -static_cast<double>(q - w) : static_cast<double>(w);
  const double parts[] = {centered, centered / static_cast<double>(q)};
  Multiplier twiddle{};
  std::memcpy(&twiddle, parts, sizeof twiddle);
  return twiddle;
}

}  // namespace ciphermax::gpu
