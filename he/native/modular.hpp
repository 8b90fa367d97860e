// Scalar arithmetic modulo a prime, for tables and constants. The kernels do not use it.
#pragma once

#include <cstdint>

namespace ciphermax {

using u32 = std::uint32_t;
using u64 = std::uint64_t;
using u128 = unsigned __int128;

inline int BitLength(u64 x) { return x == 0 ? 0 : 64 - __builtin_clzll(x); }

inline u64 MulMod(u64 a, u64 b, u64 q) { return static_cast<u64>(static_cast<u128>(a) * b % q); }

inline u64 PowMod(u64 base, u64 exponent, u64 q) {
  u64 result = 1;
  for (; exponent != 0; exponent >>= 1, base = MulMod(base, base, q)) {
    if ((exponent & 1) != 0) result = MulMod(result, base, q);
  }
  return result;
}

inline u64 InvMod(u64 a, u64 q) { return PowMod(a % q, q - 2, q); }

// Newton's iteration doubles the correct bits, and an odd q is its own inverse modulo 8.
inline u64 InverseModTwo64(u64 q) {
  u64 inverse = q;
  for (int bits = 3; bits < 64; bits *= 2) inverse *= 2 - q * inverse;
  return inverse;
}

inline u64 NegMod(u64 a, u64 q) { return a == 0 ? 0 : q - a; }

// floor(w · 2^bits / q): the companion of w in Shoup's multiplication.
inline u64 ShoupQuotient(u64 w, u64 q, int bits) { return static_cast<u64>((static_cast<u128>(w) << bits) / q); }

inline u32 ReverseBits(u32 x, int bits) {
  x = __builtin_bswap32(x);
  x = (x & 0x0f0f0f0fU) << 4 | (x >> 4 & 0x0f0f0f0fU);
  x = (x & 0x33333333U) << 2 | (x >> 2 & 0x33333333U);
  x = (x & 0x55555555U) << 1 | (x >> 1 & 0x55555555U);
  return x >> (32 - bits);
}

// The smallest primitive 2N-th root of unity, which is the one that Microsoft SEAL takes.
inline u64 SmallestRoot(u64 q, u64 degree) {
  u64 root = 0;
  for (u64 base = 2; PowMod(root, degree, q) != q - 1; base++) root = PowMod(base, (q - 1) / (2 * degree), q);
  const u64 square = MulMod(root, root, q);
  u64 smallest = root;
  for (u64 i = 1; i < degree; i++) {
    root = MulMod(root, square, q);
    if (root < smallest) smallest = root;
  }
  return smallest;
}

}  // namespace ciphermax
