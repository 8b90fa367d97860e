// The negacyclic NTT in SEAL's order, written once over an arithmetic A of A::kLanes lanes.
//
// It goes depth first in passes of up to three stages, so that all but the first two run in the first-level cache.
// Between passes the words are in A's own lazy form.
#pragma once

#include "kernels.hpp"

#define CIPHERMAX_INLINE [[gnu::always_inline]] inline
#define CIPHERMAX_UNROLL _Pragma("GCC unroll 16")

namespace ciphermax {

template <class A>
class Ntt {
 public:
  static void Forward(u64* out, const u64* in, const Prime& prime, const Upcoming& upcoming) {
    const int log_size = prime.log_degree;
    Fetcher fetcher{upcoming};
    ForwardPass<3, true>(out, in, log_size, 1, prime);
    for (int i = 0; i < 8; i++) ForwardBlock(out + (i << (log_size - 3)), log_size - 3, 8 + i, prime, fetcher);
  }

  static void Inverse(u64* out, const u64* in, const Prime& prime, const FinalFactors& factors) {
    const int log_size = prime.log_degree;
    for (int i = 0; i < 8; i++) {
      const int start = i << (log_size - 3);
      InverseBlock(out + start, in + start, log_size - 3, 8 + i, prime);
    }
    LastInversePass(out, prime, factors);
  }

 private:
  using V = typename A::Vector;
  static constexpr int kLanes = A::kLanes;
  static constexpr int kLogTail = kLanes == 8 ? 6 : kLanes == 4 ? 5 : 3;  // Eight vectors.

  // Each tail fetches as many words of each upcoming limb as it transforms.
  struct Fetcher {
    const Upcoming upcoming;
    int done = 0;

    CIPHERMAX_INLINE void Advance() {
      for (int limb = 0; limb < upcoming.count; limb++) {
        CIPHERMAX_UNROLL
        for (int line = 0; line < kLanes; line++) __builtin_prefetch(upcoming.limbs[limb] + done + 8 * line, 0, 1);
      }
      done += 8 * kLanes;
    }
  };

  static constexpr int PassStages(int log_size) {
    const int left = log_size - kLogTail;
    return left == 4 ? 2 : left < 3 ? left : 3;
  }

  // `node` numbers a block in the binary tree of stages, and is also the index of its twiddle.
  template <int kStages>
  CIPHERMAX_INLINE static void ForwardStages(const A& a, V* v, const Twiddles& table, int node) {
    CIPHERMAX_UNROLL
    for (int stage = 0; stage < kStages; stage++) {
      const int half = 1 << (kStages - 1 - stage);
      CIPHERMAX_UNROLL
      for (int pair = 0; pair < 1 << (kStages - 1); pair++) {
        const int group = pair / half, x = pair + group * half;
        if (stage == 0 || !A::kRoomy) v[x] = a.Shrink(v[x]);
        a.Forward(v[x], v[x + half], a.Twiddle(table, (node << stage) + group));
      }
    }
  }

  template <int kStages, int kStop = 0>
  CIPHERMAX_INLINE static void InverseStages(const A& a, V* v, const Twiddles& table, int node) {
    CIPHERMAX_UNROLL
    for (int stage = kStages - 1; stage >= kStop; stage--) {
      const int half = 1 << (kStages - 1 - stage);
      CIPHERMAX_UNROLL
      for (int pair = 0; pair < 1 << (kStages - 1); pair++) {
        const int group = pair / half, x = pair + group * half;
        a.Inverse(v[x], v[x + half], a.Twiddle(table, (node << stage) + group));
        if (!A::kRoomy || stage == 0) v[x] = a.Settle(v[x]);
      }
    }
  }

  // Stages inside a vector. Interleaving a pair of vectors rotates the bits of the index, which brings the next
  // stage's partners face to face and leaves the twiddles in table order, repeated.
  template <int kDistinct>
  CIPHERMAX_INLINE static void ForwardLanes(const A& a, V* v, const Twiddles& table, int node) {
    CIPHERMAX_UNROLL
    for (int i = 0; i < 4; i++) A::Zip(v[2 * i], v[2 * i + 1]);
    if constexpr (kDistinct <= kLanes) {
      CIPHERMAX_UNROLL
      for (int i = 0; i < 4; i++) {
        if (kDistinct == 2 || !A::kRoomy) v[2 * i] = a.Shrink(v[2 * i]);
        a.Forward(v[2 * i], v[2 * i + 1], a.template LaneTwiddles<kDistinct>(table, (4 * node + i) * kDistinct));
      }
      ForwardLanes<2 * kDistinct>(a, v, table, node);
    }
  }

  template <int kDistinct>
  CIPHERMAX_INLINE static void InverseLanes(const A& a, V* v, const Twiddles& table, int node) {
    CIPHERMAX_UNROLL
    for (int i = 0; i < 4; i++) A::Unzip(v[2 * i], v[2 * i + 1]);
    if constexpr (kDistinct > 1) {
      CIPHERMAX_UNROLL
      for (int i = 0; i < 4; i++) {
        a.Inverse(v[2 * i], v[2 * i + 1], a.template LaneTwiddles<kDistinct>(table, (4 * node + i) * kDistinct));
        if (kDistinct == 2 || !A::kRoomy) v[2 * i] = a.Settle(v[2 * i]);
      }
      InverseLanes<kDistinct / 2>(a, v, table, node);
    }
  }

  template <int kStages, bool kFirst = false>
  static void ForwardPass(u64* out, const u64* in, int log_size, int node, const Prime& prime) {
    const A a(prime);
    const Twiddles table = prime.forward;
    const long stride = 1L << (log_size - kStages);
    for (long i = 0; i < stride; i += kLanes) {
      V v[1 << kStages];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) v[j] = kFirst ? A::Load(in + i + j * stride) : A::Get(in + i + j * stride);
      ForwardStages<kStages>(a, v, table, node);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) A::Put(out + i + j * stride, v[j]);
    }
  }

  template <int kStages>
  static void InversePass(u64* data, int log_size, int node, const Prime& prime) {
    const A a(prime);
    const Twiddles table = prime.inverse;
    const long stride = 1L << (log_size - kStages);
    for (long i = 0; i < stride; i += kLanes) {
      V v[1 << kStages];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) v[j] = A::Get(data + i + j * stride);
      InverseStages<kStages>(a, v, table, node);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) A::Put(data + i + j * stride, v[j]);
    }
  }

  static void LastInversePass(u64* data, const Prime& prime, const FinalFactors& factors) {
    const A a(prime);
    const Twiddles table = prime.inverse;
    const auto sum = a.Constant(factors.sum), difference = a.Constant(factors.difference);
    const long stride = 1L << (prime.log_degree - 3);
    for (long i = 0; i < stride; i += kLanes) {
      V v[8];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8; j++) v[j] = A::Get(data + i + j * stride);
      InverseStages<3, 1>(a, v, table, 1);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 4; j++) {
        a.Inverse(v[j], v[j + 4], difference);
        a.StoreProduct(data + i + j * stride, a.Multiply(v[j], sum));
        a.StoreProduct(data + i + (j + 4) * stride, v[j + 4]);
      }
    }
  }

  static void ForwardTails(u64* data, int node, int count, const Prime& prime, Fetcher& fetcher) {
    const A a(prime);
    const Twiddles table = prime.forward;
    for (const int end = node + count; node < end; node++, data += 8 * kLanes) {
      fetcher.Advance();
      V v[8];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8; j++) v[j] = A::Get(data + j * kLanes);
      ForwardStages<3>(a, v, table, node);
      if constexpr (kLanes > 1) ForwardLanes<2>(a, v, table, node);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8; j++) a.Store(data + j * kLanes, v[j]);
    }
  }

  static void InverseTails(u64* out, const u64* in, int node, int count, const Prime& prime) {
    const A a(prime);
    const Twiddles table = prime.inverse;
    for (const int end = node + count; node < end; node++, in += 8 * kLanes, out += 8 * kLanes) {
      V v[8];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8; j++) v[j] = A::Load(in + j * kLanes);
      if constexpr (kLanes > 1) InverseLanes<kLanes>(a, v, table, node);
      InverseStages<3>(a, v, table, node);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8; j++) A::Put(out + j * kLanes, v[j]);
    }
  }

  static void ForwardBlock(u64* data, int log_size, int node, const Prime& prime, Fetcher& fetcher) {
    const int stages = PassStages(log_size), log_part = log_size - stages;
    if (stages == 3) ForwardPass<3>(data, data, log_size, node, prime);
    if (stages == 2) ForwardPass<2>(data, data, log_size, node, prime);
    if (stages == 1) ForwardPass<1>(data, data, log_size, node, prime);
    if (log_part == kLogTail) return ForwardTails(data, node << stages, 1 << stages, prime, fetcher);
    for (int i = 0; i < 1 << stages; i++)
      ForwardBlock(data + (i << log_part), log_part, (node << stages) + i, prime, fetcher);
  }

  static void InverseBlock(u64* out, const u64* in, int log_size, int node, const Prime& prime) {
    const int stages = PassStages(log_size), log_part = log_size - stages;
    if (log_part == kLogTail) {
      InverseTails(out, in, node << stages, 1 << stages, prime);
    } else {
      for (int i = 0; i < 1 << stages; i++) {
        InverseBlock(out + (i << log_part), in + (i << log_part), log_part, (node << stages) + i, prime);
      }
    }
    if (stages == 3) InversePass<3>(out, log_size, node, prime);
    if (stages == 2) InversePass<2>(out, log_size, node, prime);
    if (stages == 1) InversePass<1>(out, log_size, node, prime);
  }
};

}  // namespace ciphermax
