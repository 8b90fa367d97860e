// Moves and shuffles of eight 64-bit lanes, shared by the two AVX-512 arithmetics. `Owner` gives each its own copy.
#pragma once

#include <immintrin.h>

#include "../cpu/elementwise.hpp"

namespace ciphermax {

template <class Owner>
struct Lanes512 {
  using Vector = u64 __attribute__((vector_size(64), may_alias, aligned(8)));
  struct Factors {
    Vector value, quotient;
  };
  static constexpr int kLanes = 8;
  static constexpr int kTails = 2;

  static __m512i Raw(Vector x) { return reinterpret_cast<__m512i>(x); }
  static Vector Words(__m512i x) { return reinterpret_cast<Vector>(x); }

  static Vector Get(const u64* from) { return Words(_mm512_loadu_si512(from)); }
  static Vector Load(const u64* from) { return Held(Get(from)); }
  // Keeps a value in a register. The compiler would rather load it again for each use, and loads are scarce.
  static Vector Held(Vector x) {
#ifdef __AVX512F__  // The emulated build has no such register.
    asm("" : "+v"(x));
#endif
    return x;
  }
  static void Put(u64* to, Vector x) { _mm512_storeu_si512(to, Raw(x)); }
  static void Stream(u64* to, Vector x) {
#ifdef __AVX512F__
    _mm512_stream_si512(reinterpret_cast<__m512i*>(to), Raw(x));
#else
    Put(to, x);
#endif
  }
  static Vector Broadcast(u64 x) { return Vector{} + x; }
  static Factors Constant(Factor factor) { return {Broadcast(factor.value), Broadcast(factor.quotient)}; }
  static Factors Twiddle(const Twiddles& table, long at) { return Constant({table.values[at], table.quotients[at]}); }

  // [0, 2·bound) to [0, bound).
  static Vector Below(Vector x, Vector bound) { return Words(_mm512_min_epu64(Raw(x), Raw(x - bound))); }

  template <int kDistinct>
  static Vector Repeated(const u64* from) {
    if (kDistinct == 2) return Words(_mm512_broadcast_i64x2(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))));
    if (kDistinct == 8) return Get(from);
    return Words(_mm512_broadcast_i64x4(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from))));
  }

  struct Route {
    u64 block;
    Vector sources;
  };
  static Route RouteOf(u64 block, const u64* sources) { return {block, Get(sources)}; }
  static Vector Gather(const u64* limb, const Route& route) {
    return Words(_mm512_permutexvar_epi64(Raw(route.sources), Raw(Get(limb + route.block))));
  }

  template <int kDistinct>
  static void Zip(Vector& x, Vector& y) {
    Shuffle(x, y, Vector{0, 8, 1, 9, 2, 10, 3, 11}, Vector{4, 12, 5, 13, 6, 14, 7, 15});
  }
  template <int kDistinct>
  static void Unzip(Vector& x, Vector& y) {
    Shuffle(x, y, Vector{0, 2, 4, 6, 8, 10, 12, 14}, Vector{1, 3, 5, 7, 9, 11, 13, 15});
  }

 private:
  static void Shuffle(Vector& x, Vector& y, Vector first, Vector second) {
    const __m512i left = Raw(x), right = Raw(y);
    x = Words(_mm512_permutex2var_epi64(left, Raw(first), right));
    y = Words(_mm512_permutex2var_epi64(left, Raw(second), right));
  }
};

}  // namespace ciphermax
