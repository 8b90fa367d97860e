// What the output of translate-ptx.ts needs: PTX's types, the instructions that C++ has no operator for, and blocks.
#pragma once

#include <cstdint>
#include <type_traits>

#include "kernel.hpp"

#define HELPER inline __attribute__((always_inline))

using u8 = std::uint8_t;
using u16 = std::uint16_t;
using u32 = std::uint32_t;
using u64 = std::uint64_t;
using s8 = std::int8_t;
using s16 = std::int16_t;
using s32 = std::int32_t;
using s64 = std::int64_t;
using b8 = u8;
using b16 = u16;
using b32 = u32;
using b64 = u64;
using f32 = float;
using f64 = double;
using pred = bool;

// A register's bits as another type. Integers are cut or extended.
template <class To, class From>
HELPER To bits(From x) {
  if constexpr (std::is_floating_point_v<To> == std::is_floating_point_v<From>) {
    return static_cast<To>(x);
  } else if constexpr (std::is_floating_point_v<To>) {
    return __builtin_bit_cast(To, static_cast<std::conditional_t<sizeof(To) == 8, u64, u32>>(x));
  } else {
    return __builtin_bit_cast(std::conditional_t<sizeof(From) == 8, u64, u32>, x);
  }
}

// A macro takes no register's address, which would keep it in memory under AddressSanitizer.
#define put(to, ...) to = bits<std::remove_reference_t<decltype(to)>>(__VA_ARGS__)
#define split(x, low, high) (low = (x), high = (x) >> 8 * sizeof(low))

HELPER u64 join(u32 low, u32 high) { return u64{high} << 32 | low; }
HELPER u32 join(u16 low, u16 high) { return u32{high} << 16 | low; }

// A card faults on an access that is not aligned to its whole size.
template <class T, int kCount>
HELPER T* at(u64 address) {
  if (address % (kCount * sizeof(T)) != 0) __builtin_trap();
  return reinterpret_cast<T*>(address);
}

namespace ptx {

// clang-format off
#define OPERATION template <class T, u32 kBits = 8 * sizeof(T)> HELPER
// clang-format on
template <class T>
using Wide = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;

OPERATION T shl(T x, u32 n) { return n < kBits ? u64{x} << n : 0; }
OPERATION T shr(T x, u32 n) { return n < kBits ? x >> n : x >> (kBits - 1) >> 1; }
OPERATION T min(T a, T b) { return a < b ? a : b; }
OPERATION T max(T a, T b) { return a > b ? a : b; }
OPERATION T abs_(T x) { return x < 0 ? -x : x; }
OPERATION T div_(T a, T b) { return a / b; }
OPERATION T rem(T a, T b) { return a % b; }
OPERATION T mul_hi(T a, T b) { return static_cast<Wide<T>>(a) * b >> kBits; }
OPERATION u64 mul_wide(T a, T b) { return static_cast<u64>(a) * static_cast<u64>(b); }
OPERATION T fma_rn(T a, T b, T c) { return __builtin_fma(a, b, c); }
OPERATION u32 clz(T x) { return x == 0 ? kBits : __builtin_clzll(x) - (64 - kBits); }
OPERATION u32 popc(T x) { return __builtin_popcountll(x); }
OPERATION T shf_l_wrap(T low, T high, u32 n) { return join(low, high) << n % 32 >> 32; }
OPERATION T shf_r_wrap(T low, T high, u32 n) { return join(low, high) >> n % 32; }

OPERATION T bfe(T x, u32 start, u32 length) {
  using Unsigned = std::make_unsigned_t<T>;
  const u32 spare = kBits - min(length, kBits);
  return length == 0 ? 0 : static_cast<T>(static_cast<Unsigned>(shr(x, start)) << spare) >> spare;
}

OPERATION T bfi(T field, T x, u32 start, u32 length) {
  const T mask = shl<T>(shl<T>(1, length) - 1, start);
  return (x & ~mask) | (shl(field, start) & mask);
}

OPERATION T brev(T x) {
  T reversed = 0;
  for (u32 i = 0; i < kBits; i++) reversed = reversed << 1 | (x >> i & 1);
  return reversed;
}

OPERATION T prmt(T a, T b, T selectors) {
  T picked = 0;
  for (u32 i = 0; i < 4; i++) {
    const u32 selector = selectors >> 4 * i, byte = join(a, b) >> 8 * (selector & 7) & 255;
    picked |= ((selector & 8) != 0 ? 255 * (byte >> 7) : byte) << 8 * i;
  }
  return picked;
}

}  // namespace ptx

constexpr int kStart = -1, kExited = -2;

// A thread runs from the barrier `resume` to the one that it returns, and has `kept` for its registers in between.
#define THREAD_PARAMETERS                                                                                        \
  void **arguments, Dimensions tid, Dimensions ntid, Dimensions ctaid, Dimensions nctaid, u8 *shared, u64 *kept, \
      int resume

template <int (*kThread)(THREAD_PARAMETERS), int kKept, int kSharedBytes>
bool RunBlock(void** arguments, Dimensions block, Dimensions grid, unsigned threads) {
  alignas(16) u8 shared[kSharedBytes > 0 ? kSharedBytes : 1];
  __builtin_memset(shared, 0xA5, sizeof shared);
  u64 kept[1024 * kKept + 1];
  for (int resume = kStart; resume != kExited;) {
    int reached = kStart;
    for (u32 i = 0; i < threads; i++) {
      const int barrier = kThread(arguments, {i, 0, 0}, {threads, 1, 1}, block, grid, shared, kept + i * kKept, resume);
      if (i > 0 && barrier != reached) return false;
      reached = barrier;
    }
    resume = reached;
  }
  return true;
}
