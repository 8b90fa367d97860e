// Basis conversion for AVX2. With weights in ±q/2, the high part of a whole sum stays within 2^101.6 of its offset, so
// only the low part limits how many products go between two folds.
#pragma once

#include <immintrin.h>

#include "../cpu/elementwise.hpp"

namespace ciphermax {

template <class A>
class CenteredConversion {
 public:
  static void Convert(const ConversionTask& task, Fetcher& fetcher) {
    if (!task.narrow) return Elementwise<A>::Convert(task, fetcher);
    for (int start = 0; start < kStripWords; start += kConversionTile) {
      Group groups[kGroups];
      Prepare(groups, task, start);
      for (int t = 0; t < task.target_count; t++) {
        const auto weigh = task.targets[t].prime->bits <= 48 ? Weigh<true> : Weigh<false>;
        weigh(task.outs[t] + start, groups, task.source_count, task.targets[t], fetcher);
      }
    }
  }

 private:
  static constexpr int kUnroll = 4;
  static constexpr int kGroupWords = kUnroll * A::kLanes;
  static constexpr int kGroups = kConversionTile / kGroupWords;
  // Under a large prime, each product adds up to 2^49 to the low part, and the fold adds up to 2^51 more. That must
  // stay below 2^53.
  static constexpr int kCapacity = 12;

  // The sources, then v.
  struct Group {
    typename A::Vector y[kMaxNarrowSources + 1][kUnroll];
  };

  static void Prepare(Group* groups, const ConversionTask& task, int start) {
    const int count = task.source_count;
    for (Group* group = groups; group != groups + kGroups; group++, start += kGroupWords) {
      __m256i quotient[kUnroll];
      CIPHERMAX_UNROLL
      for (__m256i& sum : quotient) sum = _mm256_set1_epi64x(1LL << 55);
      for (int s = 0; s < count; s++) {
        const ConversionSource& source = task.sources[s];
        const __m256i shift = _mm256_set1_epi64x(source.shift), factor = _mm256_set1_epi64x(source.factor);
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) {
          const auto bits = A::Get(source.y + start + j * A::kLanes);
          quotient[j] += _mm256_mul_epu32(_mm256_srlv_epi64(_mm256_castpd_si256(bits), shift), factor);
          group->y[s][j] = A::FromBits(bits);
        }
      }
      CIPHERMAX_UNROLL
      for (int j = 0; j < kUnroll; j++) {
        group->y[count][j] = A::FromBits(_mm256_castsi256_pd(_mm256_srli_epi64(quotient[j], 56)));
      }
    }
  }

  // Under a small prime the high part moves a quarter as far, so half the offset will do. That halves what a product
  // adds to the low part, which then has room for every source, and for v's term as it is.
  template <bool kSmall>
  static void Weigh(u64* out, const Group* groups, int sources, const ConversionTarget& target, Fetcher& fetcher) {
    const A a(*target.prime);
    const auto offset = _mm256_set1_pd(kSmall ? A::kOffset / 2 : A::kOffset);
    for (int g = 0; g < kGroups; g++) {
      const auto& y = groups[g].y;
      typename A::Sum sums[kUnroll];
      const auto add = [&](int from, int to) CIPHERMAX_LAMBDA {
        for (int s = from; s < to; s++) {
          const auto weight = _mm256_set1_pd(target.centered[s]);
          CIPHERMAX_UNROLL
          for (int j = 0; j < kUnroll; j++) A::Accumulate(sums[j], y[s][j], weight);
        }
      };
      CIPHERMAX_UNROLL
      for (int j = 0; j < kUnroll; j++)
        sums[j] = {offset, kSmall ? y[sources][j] * target.centered[sources] : _mm256_setzero_pd()};
      const int terms = kSmall ? sources : sources + 1;
      add(0, kSmall || terms < kCapacity ? terms : kCapacity);
      if (!kSmall && terms > kCapacity) {
        CIPHERMAX_UNROLL
        for (auto& sum : sums) sum = A::Start(a.RoughFold(sum));
        add(kCapacity, terms);
      }
      TickEvery<kChunkWords>(fetcher, g * kGroupWords);
      CIPHERMAX_UNROLL
      for (int j = 0; j < kUnroll; j++) {
        a.StoreLifted(out + g * kGroupWords + j * A::kLanes, a.RoughFold(sums[j], offset));
      }
    }
  }
};

}  // namespace ciphermax
