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
    const int capacity = A::Capacity(prime.bits, prime.bits);
    for (int i = 0; i < kTile; i += kUnroll * kLanes) {
      typename A::Sum sums[kUnroll];
      CIPHERMAX_UNROLL
      for (auto& sum : sums) sum = a.Start(A::Broadcast(dot.constant));
      int room = capacity;
      const auto add = [&](const u64* left, auto right) __attribute__((always_inline)) {
        MakeRoom(a, sums, room, capacity);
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

  static void Convert(const ConversionTask& task, int start, int end) {
    // The sources and v, in the arithmetic's own form.
    alignas(64) u64 rows[kMaxSources + 1][kConversionTile];
    const int count = task.source_count;
    for (; start < end; start += kConversionTile) {
      Quotient(rows[count], task, start);
      for (int s = 0; s <= count; s++) {
        const u64* from = s < count ? task.sources[s].y + start : rows[s];
        for (int i = 0; i < kConversionTile; i += kLanes) A::Put(rows[s] + i, A::Load(from + i));
      }
      for (int t = 0; t < task.target_count; t++) Weigh(task.outs[t] + start, rows, task, task.targets[t]);
    }
  }

  static void Permute(u64* out, const u64* in, const u32* sources) {
    // The next tile lies elsewhere, where no hardware would look for it.
    const u64* next = in + (sources[kTile] & ~u32{kTile - 1});
    for (int i = 0; i < kTile; i += kLanes) {
      if (i % 8 == 0) __builtin_prefetch(next + i, 0, 2);
      if (i % 16 == 0) __builtin_prefetch(sources + 2 * kTile + i, 0, 2);
      A::Put(out + i, A::Gather(in, sources + i));
    }
  }

 private:
  static constexpr int kLanes = A::kLanes;
  static constexpr int kUnroll = 4;

  // Plain loops: the compiler vectorizes them for the instruction set of the including file.
  static void Quotient(u64* __restrict out, const ConversionTask& task, int start) {
    for (int i = 0; i < kConversionTile; i++) out[i] = u64{1} << 55;
    for (int s = 0; s < task.source_count; s++) {
      const auto [y, shift, factor] = task.sources[s];
      for (int i = 0; i < kConversionTile; i++) out[i] += u64{static_cast<u32>(y[start + i] >> shift)} * factor;
    }
    for (int i = 0; i < kConversionTile; i++) out[i] >>= 56;
  }

  static void Weigh(u64* out, const u64 (*rows)[kConversionTile], const ConversionTask& task,
                    const ConversionTarget& target) {
    const A a(*target.prime);
    const int capacity = A::Capacity(task.operand_bits, target.prime->bits), count = task.source_count + 1;
    for (int i = 0; i < kConversionTile; i += kUnroll * kLanes) {
      typename A::Sum sums[kUnroll];
      CIPHERMAX_UNROLL
      for (auto& sum : sums) sum = a.Start(A::Broadcast(0));
      for (int s = 0, room = capacity; s < count; s++) {
        MakeRoom(a, sums, room, capacity);
        const auto weight = A::Broadcast(target.weights[s]);
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) a.Accumulate(sums[j], A::Get(rows[s] + i + j * kLanes), weight);
      }
      CIPHERMAX_UNROLL
      for (int j = 0; j < kUnroll; j++) a.StoreProduct(out + i + j * kLanes, a.Fold(sums[j]));
    }
  }

  // Folds the sums if they cannot take one more product.
  CIPHERMAX_INLINE static void MakeRoom(const A& a, typename A::Sum (&sums)[kUnroll], int& room, int capacity) {
    if (__builtin_expect(room-- > 0, 1)) return;
    room = capacity - 1;
    CIPHERMAX_UNROLL
    for (auto& sum : sums) sum = a.Start(a.Fold(sum));
  }
};

template <class A>
constexpr Kernels KernelsOf(decltype(Kernels::convert) convert = Elementwise<A>::Convert) {
  using E = Elementwise<A>;
  return {A::kFormat, Ntt<A>::Forward, Ntt<A>::Inverse, E::DotProduct, E::ScaleAdd, convert, E::Permute};
}

}  // namespace ciphermax
