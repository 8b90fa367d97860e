// The element-wise kernels, written once over an arithmetic A, and the table that joins them with the NTT.
#pragma once

#include "ntt.hpp"

namespace ciphermax {

template <class A>
class Elementwise {
 public:
  static void DotProduct(u64* out, const Dot& request, const Prime& prime) {
    const A a(prime);
    const Dot dot = request;
    const int capacity = A::Capacity(dot.operand_bits, prime.bits);
    for (int i = 0; i < kTile; i += kUnroll * kLanes) {
      typename A::Sum sums[kUnroll];
      CIPHERMAX_UNROLL
      for (auto& sum : sums) sum = a.Start(A::Broadcast(dot.constant));
      int room = capacity;
      const auto add = [&](const u64* left, auto right) __attribute__((always_inline)) {
        if (__builtin_expect(room-- == 0, 0)) {
          room = capacity - 1;
          CIPHERMAX_UNROLL
          for (auto& sum : sums) sum = a.Start(a.Fold(sum));
        }
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) a.Accumulate(sums[j], A::Load(left + i + j * kLanes), right(i + j * kLanes));
      };
      for (const VectorTerm* term = dot.vectors; term != dot.vectors + dot.vector_count; term++) {
        // Keys come from memory in too many streams for the hardware to follow.
        for (int j = 0; j < kUnroll * kLanes; j += 8) __builtin_prefetch(term->b + i + j + kTile, 0, 2);
        add(term->a, [term](int at) { return A::Load(term->b + at); });
      }
      for (const RunTerm* term = dot.runs; term != dot.runs + dot.run_count; term++) {
        add(term->a, [term](int at) { return A::Broadcast(term->b[at >> term->shift]); });
      }
      for (const ScalarTerm* term = dot.scalars; term != dot.scalars + dot.scalar_count; term++) {
        const auto scalar = A::Broadcast(term->b);
        add(term->a, [scalar](int) { return scalar; });
      }
      CIPHERMAX_UNROLL
      for (int j = 0; j < kUnroll; j++) a.StoreProduct(out + i + j * kLanes, a.Fold(sums[j]));
    }
  }

  static void ScaleAdd(u64* out, const u64* x, Factor factor, const u64* y, int words, const Prime& prime) {
    const A a(prime);
    const auto w = a.Constant(factor);
    for (int i = 0; i < words; i += kLanes) a.Store(out + i, a.Multiply(A::Load(x + i), w) + A::Load(y + i));
  }

  // Plain loops: the compiler vectorizes them for the instruction set of the including file.
  static void Quotient(u64* __restrict out, const QuotientTerm* terms, int count) {
    for (int i = 0; i < kTile; i++) out[i] = u64{1} << 55;
    for (int t = 0; t < count; t++) {
      const QuotientTerm term = terms[t];
      for (int i = 0; i < kTile; i++) out[i] += u64{static_cast<u32>(term.y[i] >> term.shift)} * term.factor;
    }
    for (int i = 0; i < kTile; i++) out[i] >>= 56;
  }

  static void Permute(u64* out, const u64* in, const u32* sources) {
    for (int i = 0; i < kTile; i += kLanes) A::Put(out + i, A::Gather(in, sources + i));
  }

 private:
  static constexpr int kLanes = A::kLanes;
  static constexpr int kUnroll = 4;
};

template <class A>
constexpr Kernels KernelsOf() {
  using E = Elementwise<A>;
  return {A::kFormat, Ntt<A>::Forward, Ntt<A>::Inverse, E::DotProduct, E::ScaleAdd, E::Quotient, E::Permute};
}

}  // namespace ciphermax
