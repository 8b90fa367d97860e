// Basis conversion with half of the multiplications, for AVX-512 IFMA. By Winograd's identity,
//   y0·w0 + y1·w1 = (y0 + w1)·(y1 + w0) − y0·y1 − w0·w1,
// where y0·y1 is shared by all targets and w0·w1 is a constant. The weights carry a factor 2^52, which Montgomery's
// reduction takes out again in two multiplications. v is at most 15, so its term comes from a table in two registers.
#pragma once

#include "lanes.hpp"

namespace ciphermax {

template <class A>
class PairedConversion {
 public:
  static void Convert(const ConversionTask& task, int start, int end) {
    if (!task.paired) return Elementwise<A>::Convert(task, start, end);
    for (; start < end; start += kConversionTile) {
      Shared shared[kVectors];
      Prepare(shared, task, start);
      for (int t = 0; t < task.target_count; t++) Weigh(task.outs[t] + start, shared, task, task.targets[t], start);
    }
  }

 private:
  using V = typename A::Vector;
  static constexpr int kVectors = kConversionTile / A::kLanes;
  static constexpr int kUnroll = 4;

  // v, and the two halves of Σ y0·y1.
  struct alignas(64) Shared {
    V quotient, low, high;
  };

  static V Estimate(const ConversionSource& source, V y) {
    return A::Words(_mm512_mul_epu32(A::Raw(y >> source.shift), A::Raw(A::Broadcast(source.factor))));
  }

  static void Prepare(Shared* shared, const ConversionTask& task, int start) {
    for (int i = 0, at = start; i < kVectors; i++, at += A::kLanes) {
      V quotient = A::Broadcast(u64{1} << 55), low{}, high{}, previous{};
      for (int s = 0; s < task.source_count; s++) {
        const ConversionSource& source = task.sources[s];
        const V y = A::Get(source.y + at);
        __builtin_prefetch(source.y + at + kConversionTile, 0, 2);
        quotient += Estimate(source, y);
        if (s % 2 == 1) {
          low = A::Low(low, previous, y);
          high = A::High(high, previous, y);
        }
        previous = y;
      }
      shared[i] = {quotient >> 56, low, high};
    }
  }

  static void Weigh(u64* out, const Shared* shared, const ConversionTask& task, const ConversionTarget& target,
                    int start) {
    const PairedWeights& paired = target.paired;
    const V q = A::Broadcast(target.prime->q), inverse = A::Broadcast(paired.inverse);
    const V high_start = A::Broadcast(paired.high_start);
    const __m512i low_starts[2] = {A::Raw(A::Get(paired.low_starts)), A::Raw(A::Get(paired.low_starts + A::kLanes))};
    const int count = task.source_count;
    for (int i = 0; i < kVectors; i += kUnroll, start += kUnroll * A::kLanes, out += kUnroll * A::kLanes) {
      V low[kUnroll], high[kUnroll];
      CIPHERMAX_UNROLL
      for (int j = 0; j < kUnroll; j++) {
        const Shared& common = shared[i + j];
        low[j] =
            A::Words(_mm512_permutex2var_epi64(low_starts[0], A::Raw(common.quotient), low_starts[1])) - common.low;
        high[j] = high_start - common.high;
        __builtin_prefetch(out + j * A::kLanes + kConversionTile, 1, 2);
      }
      const auto add = [&](int j, V x, V y) __attribute__((always_inline)) {
        low[j] = A::Low(low[j], x, y);
        high[j] = A::High(high[j], x, y);
      };
      for (int s = 0; s + 1 < count; s += 2) {
        const u64 *y0 = task.sources[s].y + start, *y1 = task.sources[s + 1].y + start;
        const V w0 = A::Broadcast(paired.weights[s]), w1 = A::Broadcast(paired.weights[s + 1]);
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) add(j, A::Get(y0 + j * A::kLanes) + w1, A::Get(y1 + j * A::kLanes) + w0);
      }
      if (count % 2 == 1) {
        const u64* y = task.sources[count - 1].y + start;
        const V w = A::Broadcast(paired.weights[count - 1]);
        CIPHERMAX_UNROLL
        for (int j = 0; j < kUnroll; j++) add(j, A::Get(y + j * A::kLanes), w);
      }
      CIPHERMAX_UNROLL
      for (int j = 0; j < kUnroll; j++) {
        const V carry = A::Words(_mm512_srai_epi64(A::Raw(low[j]), 52));
        A::Put(out + j * A::kLanes, high[j] + carry - A::High(V{}, A::Low(V{}, low[j], inverse), q));
      }
    }
  }
};

}  // namespace ciphermax
