// The element-wise kernels, written once over an arithmetic A, and the table that joins them with the NTT.
#pragma once

#include "key_products.hpp"
#include "ntt.hpp"
#include "slot_fft.hpp"

namespace ciphermax {

template <class A>
class Elementwise {
 public:
  static void DotProduct(const Dot& request, int start, const Prime& prime) {
    const A a(prime);
    const Dot dot = request;
    const int capacity = A::Capacity(prime.bits, prime.bits);
    for (int i = 0; i < kTile; i += kUnroll * kLanes) {
      const auto open = [start, i](const u64* limb) CIPHERMAX_LAMBDA { return limb + start + i; };
      typename A::Sum sums[kUnroll];
      const auto constant = A::Broadcast(dot.constant);
      CIPHERMAX_UNROLL
      for (auto& sum : sums) sum = a.Start(constant);
      int room = capacity;
      if (dot.transformed != nullptr) {
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++)
          sums[j] = a.Resume(A::Get(dot.transformed + start + i + j * kLanes), constant);
      }
      const auto add = [&](const u64* left, auto right) CIPHERMAX_LAMBDA {
        MakeRoom(a, sums, room, capacity);
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) a.Accumulate(sums[j], A::Load(left + j * kLanes), right(j * kLanes));
      };
      for (const VectorTerm* term = dot.vectors.first; term != dot.vectors.end; term++) {
        add(open(term->a), [right = open(term->b)](int at) { return A::Load(right + at); });
      }
      for (const RunTerm* term = dot.runs.first; term != dot.runs.end; term++) {
        const int shift = term->shift;
        const u64 *left = open(term->a), *right = term->b + ((start + i) >> shift);
        // The hardware cannot follow the many short limbs of a matrix.
        __builtin_prefetch(right + 16, 0, 2);
        // The first three cases spare a shift for each vector.
        if (1 << shift >= kUnroll * kLanes) {
          add(left, [weight = A::Broadcast(*right)](int) { return weight; });
        } else if (shift == 5) {
          add(left, [right](int at) { return A::Broadcast(right[at >> 5]); });
        } else if (shift == 3) {
          add(left, [right](int at) { return A::Broadcast(right[at >> 3]); });
        } else {
          add(left, [right, shift](int at) { return A::Broadcast(right[at >> shift]); });
        }
      }
      for (const ScalarTerm* term = dot.scalars.first; term != dot.scalars.end; term++) {
        const u64* left = open(term->a);
        if (term->b != 1) {
          add(left, [scalar = A::Broadcast(term->b)](int) { return scalar; });
          continue;
        }
        MakeRoom(a, sums, room, capacity);
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) A::Include(sums[j], A::Load(left + j * kLanes));
      }
      u64* out = dot.out + (dot.in_tile ? 0 : start) + i;
      if (dot.scaled) {
        const auto factor = a.Constant(dot.factor);
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) a.StoreProduct(out + j * kLanes, a.Multiply(a.Fold(sums[j]), factor));
      } else {
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) A::Put(out + j * kLanes, a.Residue(a.Fold(sums[j])));
      }
    }
  }

  static void Convert(const ConversionTask& task, Fetcher& fetcher) {
    // The sources and v, in the arithmetic's own form.
    alignas(64) u64 rows[kMaxSources + 1][kConversionTile];
    const int count = task.source_count;
    for (int start = 0; start < kStripWords; start += kConversionTile) {
      Quotient(rows[count], task, start);
      for (int s = 0; s <= count; s++) {
        const u64* from = s < count ? task.sources[s].y + start : rows[s];
        for (int i = 0; i < kConversionTile; i += kLanes) A::Put(rows[s] + i, A::Load(from + i));
      }
      for (int t = 0; t < task.target_count; t++) {
        for (int i = 0; i < kConversionTile; i += kChunkWords) Tick(fetcher);
        Weigh(task.outs[t] + start, rows, task, task.targets[t]);
      }
    }
  }

 private:
  static constexpr int kLanes = A::kLanes;
  static constexpr int kUnroll = A::kSums;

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
      for (int j = 0; j < kUnroll; j++) A::Put(out + i + j * kLanes, a.Residue(a.Fold(sums[j])));
    }
  }
};

template <class A, class Transform = Ntt<A>>
constexpr Kernels KernelsOf(decltype(Kernels::convert) convert = Elementwise<A>::Convert) {
  using K = KeyProducts<A>;
  return {A::kFormat,
          SlotFft<A>::Embed,
          SlotFft<A>::Reduce,
          Transform::Forward,
          Transform::Inverse,
          Transform::OuterForward,
          Transform::InnerForward,
          Transform::InnerInverse,
          Transform::OuterInverse,
          Elementwise<A>::DotProduct,
          convert,
          K::SumPairs,
          K::Sum,
          K::Keep,
          K::Weigh};
}

}  // namespace ciphermax
