// From slots to coefficients: the inverse of the special FFT in he/encoding.ts, in vectors as wide as those of an
// arithmetic A. gpu/kernels/encode.cl is its twin. No product is fused with a sum, so every device gets the same bits.
#pragma once

#include <utility>

#include "kernels.hpp"
#include "unrolling.hpp"

namespace ciphermax {

// GCC cannot take a vector's size from a template's argument.
template <int kLanes>
struct RealLanes;
#define CIPHERMAX_REAL_LANES(kLanes)                                                        \
  template <>                                                                               \
  struct RealLanes<kLanes> {                                                                \
    using Reals = double __attribute__((vector_size(8 * (kLanes)), may_alias, aligned(8))); \
    using Integers = u64 __attribute__((vector_size(8 * (kLanes)), may_alias, aligned(8))); \
  }
CIPHERMAX_REAL_LANES(2);
CIPHERMAX_REAL_LANES(4);
CIPHERMAX_REAL_LANES(8);

template <class A>
class SlotFft {
 public:
  static bool Embed(double* coefficients, double* slots, int count, const Embedding& embedding) {
    UndoBlock(slots, slots + count, count, embedding);
    return Finish(coefficients, slots, count, embedding);
  }

  static void Reduce(u64* out, const double* coefficients, int count, u64 q) {
    // Its last bit is worth 1, so adding it rounds to nearest and leaves the integer in the low bits.
    const Reals shifter = Reals{} + 0x1.8p52;
    for (int i = 0; i < count; i += kLanes) {
      const Integers rounded =
          reinterpret_cast<Integers>(Load(coefficients + i) + shifter) - reinterpret_cast<Integers>(shifter);
      *reinterpret_cast<Integers*>(out + i) = rounded + (q & -(rounded >> 63));
    }
  }

 private:
  static constexpr int kLanes = A::kLanes > 1 ? A::kLanes : 2;
  // A block of this many slots stays in the first-level cache through all its stages.
  static constexpr int kNearSlots = 1024;

  using Reals = typename RealLanes<kLanes>::Reals;
  using Integers = typename RealLanes<kLanes>::Integers;

  struct Complex {
    Reals re, im;
  };

  CIPHERMAX_INLINE static Reals Load(const double* from) { return *reinterpret_cast<const Reals*>(from); }
  CIPHERMAX_INLINE static void Store(double* to, Reals x) { *reinterpret_cast<Reals*>(to) = x; }

  template <class Twiddle>
  CIPHERMAX_INLINE static void Undo(Complex& x, Complex& y, Twiddle cos, Twiddle sin) {
    const Reals re = x.re - y.re, im = x.im - y.im;
    x = {x.re + y.re, x.im + y.im};
    y = {re * cos + im * sin, im * cos - re * sin};
  }

  // The first stages of each block of `length` slots.
  template <int kStages>
  static void UndoPass(double* re, double* im, int count, int length, const Embedding& embedding) {
    constexpr int kRadix = 1 << kStages;
    const double *cos = embedding.cos, *sin = embedding.sin;
    const long stride = length / kRadix;
    for (long start = 0; start < count; start += length) {
      for (long j = 0, at = start; j < stride; j += kLanes, at += kLanes) {
        Complex v[kRadix];
        CIPHERMAX_UNROLL
        for (int i = 0; i < kRadix; i++) v[i] = {Load(re + at + i * stride), Load(im + at + i * stride)};
        CIPHERMAX_UNROLL
        for (int stage = 1; stage <= kStages; stage++) {
          const int half = kRadix >> stage;
          CIPHERMAX_UNROLL
          for (int pair = 0; pair < kRadix / 2; pair++) {
            const int x = pair + pair / half * half;
            const long twiddle = (half + pair % half) * stride + j;
            Undo(v[x], v[x + half], Load(cos + twiddle), Load(sin + twiddle));
          }
        }
        CIPHERMAX_UNROLL
        for (int i = 0; i < kRadix; i++) {
          Store(re + at + i * stride, v[i].re);
          Store(im + at + i * stride, v[i].im);
        }
      }
    }
  }

  // Every stage whose partners lie in different vectors.
  static void UndoBlock(double* re, double* im, int count, const Embedding& embedding) {
    if (count > kNearSlots) {
      UndoPass<2>(re, im, count, count, embedding);
      for (int start = 0; start < count; start += count / 4) UndoBlock(re + start, im + start, count / 4, embedding);
      return;
    }
    int length = count;
    for (; length >= 4 * kLanes; length /= 4) UndoPass<2>(re, im, count, length, embedding);
    if (length > kLanes) UndoPass<1>(re, im, count, length, embedding);
  }

  template <int kFirst, int... kLane>
  CIPHERMAX_INLINE static Reals Zip(Reals x, Reals y, std::integer_sequence<int, kLane...> /*lanes*/) {
    return Reals{(kLane % 2 == 0 ? x[kFirst + kLane / 2] : y[kFirst + kLane / 2])...};
  }

  CIPHERMAX_INLINE static void Transpose(Complex* v) {
    constexpr auto kAll = std::make_integer_sequence<int, kLanes>();
    constexpr int kHalf = kLanes / 2;
    CIPHERMAX_UNROLL
    for (int round = 0; round < __builtin_ctz(kLanes); round++) {
      Complex zipped[kLanes];
      CIPHERMAX_UNROLL
      for (int i = 0; i < kHalf; i++) {
        const Complex &x = v[i], &y = v[i + kHalf];
        zipped[2 * i] = {Zip<0>(x.re, y.re, kAll), Zip<0>(x.im, y.im, kAll)};
        zipped[2 * i + 1] = {Zip<kHalf>(x.re, y.re, kAll), Zip<kHalf>(x.im, y.im, kAll)};
      }
      CIPHERMAX_UNROLL
      for (int i = 0; i < kLanes; i++) v[i] = zipped[i];
    }
  }

  CIPHERMAX_INLINE static constexpr int ReversedLane(int lane) {
    return ((lane & 1) << 2 | (lane & 2) | lane >> 2) * kLanes / 8;
  }

  // The last stages, and the reversal of each index's bits. That swaps an index's highest bits with its lowest, as does
  // the transposition which brings these stages' partners into different vectors.
  static bool Finish(double* coefficients, const double* slots, int count, const Embedding& embedding) {
    const long part = count / kLanes;
    const double factor = embedding.scale / count, limit = embedding.limit;
    auto small = Reals{} == Reals{};
    for (long to = 0, from = 0; to < part; to += kLanes) {
      Complex v[kLanes];
      CIPHERMAX_UNROLL
      for (int i = 0; i < kLanes; i++) {
        const double* row = slots + ReversedLane(i) * part + from;
        v[i] = {Load(row), Load(row + count)};
      }
      Transpose(v);
      CIPHERMAX_UNROLL
      for (int stage = 1; stage <= __builtin_ctz(kLanes); stage++) {
        const int half = kLanes >> stage;
        CIPHERMAX_UNROLL
        for (int pair = 0; pair < kLanes / 2; pair++) {
          const int x = pair + pair / half * half, twiddle = half + pair % half;
          Undo(v[x], v[x + half], embedding.cos[twiddle], embedding.sin[twiddle]);
        }
      }
      CIPHERMAX_UNROLL
      for (int i = 0; i < kLanes; i++) {
        const Reals re = v[i].re * factor, im = v[i].im * factor;
        small &= re * re + im * im < limit * limit;
        Store(coefficients + ReversedLane(i) * part + to, re);
        Store(coefficients + ReversedLane(i) * part + to + count, im);
      }
      // Counts on, with the carry running downward.
      long bit = part / 2;
      for (; (from & bit) != 0; bit /= 2) from ^= bit;
      from |= bit;
    }
    for (int i = 0; i < kLanes; i++) {
      if (small[i] == 0) return false;
    }
    return true;
  }
};

}  // namespace ciphermax
