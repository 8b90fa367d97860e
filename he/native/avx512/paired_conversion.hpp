// Basis conversion with half of the multiplications, for AVX-512 IFMA. By Winograd's identity,
//   y0·w0 + y1·w1 = (y0 + w1)·(y1 + w0) − y0·y1 − w0·w1,
// where y0·y1 is shared by all targets and w0·w1 is a constant. The weights carry a factor 2^52, which Montgomery's
// reduction takes out again in two multiplications. The term of v's low four bits comes from a table in two registers.
#pragma once

#include "lanes.hpp"

namespace ciphermax {

template <class A>
class PairedConversion {
 public:
  static void Convert(const ConversionTask& task, Fetcher& fetcher) {
    if (!task.narrow) return Elementwise<A>::Convert(task, fetcher);
    for (int start = 0; start < kStripWords; start += kConversionTile) {
      Group groups[kGroups];
      Prepare(groups, task, start);
      int t = 0;
      for (; t + 1 < task.target_count; t += 2) Weigh<2>(groups, task, t, start, fetcher);
      if (t < task.target_count) Weigh<1>(groups, task, t, start, fetcher);
    }
  }

 private:
  using V = typename A::Vector;
  static constexpr int kUnroll = 4;
  static constexpr int kGroupWords = kUnroll * A::kLanes;
  static constexpr int kGroups = kConversionTile / kGroupWords;

  // v, the two halves of Σ y0·y1, and the sources, with a zero after an odd number of them.
  struct alignas(64) Group {
    V quotient[kUnroll], low[kUnroll], high[kUnroll], y[kMaxNarrowSources + 1][kUnroll];
  };

  static V Estimate(const ConversionSource& source, V y) {
    return A::Words(_mm512_mul_epu32(A::Raw(y >> source.shift), A::Raw(A::Broadcast(source.factor))));
  }

  static void Prepare(Group* groups, const ConversionTask& task, int start) {
    const int count = task.source_count;
    for (Group* group = groups; group != groups + kGroups; group++, start += kGroupWords) {
      V quotient[kUnroll], low[kUnroll]{}, high[kUnroll]{};
      CIPHERMAX_UNROLL
      for (V& sum : quotient) sum = A::Broadcast(u64{1} << 55);
      const auto take = [&](int s, int j) __attribute__((always_inline)) {
        const V y = A::Load(task.sources[s].y + start + j * A::kLanes);
        quotient[j] += Estimate(task.sources[s], y);
        return y;
      };
      for (int s = 0; s < count; s += 2) {
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) {
          const V y0 = take(s, j), y1 = s + 1 < count ? take(s + 1, j) : V{};
          low[j] = A::Low(low[j], y0, y1);
          high[j] = A::High(high[j], y0, y1);
          group->y[s][j] = y0;
          group->y[s + 1][j] = y1;
        }
      }
      CIPHERMAX_UNROLL
      for (int j = 0; j < kUnroll; j++) {
        group->quotient[j] = quotient[j] >> 56;
        group->low[j] = low[j];
        group->high[j] = high[j];
      }
    }
  }

  // Two targets at a time share their loads.
  template <int kTargets>
  static void Weigh(const Group* groups, const ConversionTask& task, int first, int start, Fetcher& fetcher) {
    const ConversionTarget* targets = task.targets + first;
    const int count = task.source_count;
    for (const Group* group = groups; group != groups + kGroups; group++, start += kGroupWords) {
      Tick(fetcher);
      V low[kTargets][kUnroll], high[kTargets][kUnroll];
      CIPHERMAX_UNROLL
      for (int t = 0; t < kTargets; t++) {
        const PairedWeights& paired = targets[t].paired;
        const V starts[2] = {A::Get(paired.low_starts), A::Get(paired.low_starts + A::kLanes)};
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) {
          const __m512i chosen =
              _mm512_permutex2var_epi64(A::Raw(starts[0]), A::Raw(group->quotient[j]), A::Raw(starts[1]));
          low[t][j] = A::Words(chosen) - group->low[j];
          high[t][j] = A::Broadcast(paired.high_start) - group->high[j];
        }
        if (count < kTabledQuotients) continue;
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) {
          low[t][j] = A::Low(low[t][j], group->quotient[j] / kTabledQuotients, A::Broadcast(paired.past_table));
        }
      }
      for (int s = 0; s < count; s += 2) {
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) {
          const V y0 = A::Held(group->y[s][j]), y1 = A::Held(group->y[s + 1][j]);
          CIPHERMAX_UNROLL
          for (int t = 0; t < kTargets; t++) {
            const V left = y0 + targets[t].paired.weights[s + 1], right = y1 + targets[t].paired.weights[s];
            low[t][j] = A::Low(low[t][j], left, right);
            high[t][j] = A::High(high[t][j], left, right);
          }
        }
      }
      CIPHERMAX_UNROLL
      for (int t = 0; t < kTargets; t++) {
        const V q = A::Broadcast(targets[t].prime->q), inverse = A::Broadcast(targets[t].paired.inverse);
        u64* out = task.outs[first + t] + start;
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++, out += A::kLanes) {
          const V carry = A::Words(_mm512_srai_epi64(A::Raw(low[t][j]), 52));
          A::Put(out, high[t][j] + carry - A::High(V{}, A::Low(V{}, low[t][j], inverse), q));
        }
      }
    }
  }
};

}  // namespace ciphermax
