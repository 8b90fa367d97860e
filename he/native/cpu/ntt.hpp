// The negacyclic NTT in SEAL's order, written once over an arithmetic A of A::kLanes lanes.
//
// It goes depth first in passes of up to four stages, so that all but the first two run in the first-level cache.
// Between passes the words are in A's own lazy form.
#pragma once

#include "kernels.hpp"

#define CIPHERMAX_INLINE [[gnu::always_inline]] inline
#define CIPHERMAX_LAMBDA __attribute__((always_inline))
// Unrolled, the sanitizers' checks would take minutes to compile.
#ifdef __SANITIZE_ADDRESS__
#define CIPHERMAX_UNROLL
#else
#define CIPHERMAX_UNROLL _Pragma("GCC unroll 16")
#endif

namespace ciphermax {

template <class A>
class Ntt {
 public:
  static void Forward(u64* data, const Prime& prime, bool lazy, const Upcoming& upcoming) {
    Fetcher fetcher{upcoming};
    const int log_part = prime.log_degree - 3;
    ForwardPass<3, true>(data, prime.log_degree, 1, prime, fetcher);
    for (int i = 0; i < 8; i++) ForwardBlock(data + (i << log_part), log_part, 8 + i, prime, lazy, fetcher);
  }

  static void Inverse(u64* out, const u64* in, const Prime& prime, const FinalFactors& factors,
                      const Upcoming& upcoming) {
    Fetcher fetcher{upcoming};
    const int log_part = prime.log_degree - 3;
    for (int i = 0; i < 8; i++)
      InverseBlock(out + (i << log_part), in + (i << log_part), log_part, 8 + i, prime, fetcher);
    LastInversePass(out, prime, factors, fetcher);
  }

 private:
  using V = typename A::Vector;
  static constexpr int kLanes = A::kLanes;
  // A tail is eight vectors. Two side by side hide the latency of their shuffles.
  static constexpr int kLogTail = kLanes == 8 ? 6 : kLanes == 4 ? 5 : 3;
  static constexpr int kTails = A::kTails;

  static constexpr int kHeadStart = 128;  // Words by which the outermost pass fetches ahead.

  // Spreads the fetching of the upcoming limbs evenly over the sixteen stages of the largest transform.
  struct Fetcher {
    const Upcoming upcoming;
    long sixteenths = 0;

    template <int kWords, int kStages>
    CIPHERMAX_INLINE void Advance() {
      if constexpr (kLanes == 1) return;
      for (int limb = 0; limb < upcoming.count; limb++) {
        const u64* from = upcoming.limbs[limb] + (sixteenths >> 4);
        CIPHERMAX_UNROLL
        for (int word = 0; word < kWords * kStages / 16; word += 8) __builtin_prefetch(from + word, 0, 1);
      }
      sixteenths += kWords * kStages;
    }
  };

  using Pass = void (*)(u64* data, int log_size, int node, const Prime& prime, Fetcher& fetcher);

  static constexpr int PassStages(int log_size) {
    const int left = log_size - kLogTail;
    return left == 4 ? 2 * kTails : left < 3 ? left : 3;
  }

  // `node` numbers a block in the binary tree of stages, and is also the index of its twiddle. Every result is v[0]
  // plus or minus one product a stage, so a roomy arithmetic need center that one alone.
  template <int kStages>
  CIPHERMAX_INLINE static void ForwardStages(const A& a, V* v, const Twiddles& table, int node) {
    CIPHERMAX_UNROLL
    for (int stage = 0; stage < kStages; stage++) {
      const int half = 1 << (kStages - 1 - stage);
      CIPHERMAX_UNROLL
      for (int pair = 0; pair < 1 << (kStages - 1); pair++) {
        const int group = pair / half, x = pair + group * half;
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
        const bool third_sum = half == 4 && x % 8 == 0;
        if (!A::kRoomy || stage == 0 || third_sum) v[x] = a.Settle(v[x]);
      }
    }
  }

  // Stages inside a vector. `Zip` shuffles a pair of vectors so that the partners of the stage with kDistinct twiddles
  // come face to face. The last one puts the words back in order.
  template <int kDistinct>
  CIPHERMAX_INLINE static void ForwardLanes(const A& a, V* v, const Twiddles& table, int node) {
    CIPHERMAX_UNROLL
    for (int i = 0; i < 4 * kTails; i++) A::template Zip<kDistinct>(v[2 * i], v[2 * i + 1]);
    if constexpr (kDistinct <= kLanes) {
      CIPHERMAX_UNROLL
      for (int i = 0; i < 4 * kTails; i++) {
        a.Forward(v[2 * i], v[2 * i + 1], a.template LaneTwiddles<kDistinct>(table, (4L * node + i) * kDistinct));
      }
      ForwardLanes<2 * kDistinct>(a, v, table, node);
    }
  }

  template <int kDistinct>
  CIPHERMAX_INLINE static void InverseLanes(const A& a, V* v, const Twiddles& table, int node) {
    CIPHERMAX_UNROLL
    for (int i = 0; i < 4 * kTails; i++) A::template Unzip<2 * kDistinct>(v[2 * i], v[2 * i + 1]);
    if constexpr (kDistinct > 1) {
      CIPHERMAX_UNROLL
      for (int i = 0; i < 4 * kTails; i++) {
        a.Inverse(v[2 * i], v[2 * i + 1], a.template LaneTwiddles<kDistinct>(table, (4L * node + i) * kDistinct));
        if (kDistinct == 2 || !A::kRoomy) v[2 * i] = a.Settle(v[2 * i]);
      }
      InverseLanes<kDistinct / 2>(a, v, table, node);
    }
  }

  template <int kStages, bool kFirst = false>
  [[gnu::noinline]] static void ForwardPass(u64* data, int log_size, int node, const Prime& prime, Fetcher& fetcher) {
    const A a(prime);
    const Twiddles table = prime.forward;
    const long stride = 1L << (log_size - kStages);
    for (const u64* end = data + stride; data != end; data += kLanes) {
      fetcher.template Advance<kLanes << kStages, kStages>();
      V v[1 << kStages];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) {
        v[j] = kFirst ? A::Load(data + j * stride) : A::Get(data + j * stride);
        if (kFirst) __builtin_prefetch(data + j * stride + kHeadStart, 0, 2);
        if (kFirst && j < 4) v[j] = a.Enter(v[j]);
      }
      if (!kFirst && A::kRoomy) v[0] = a.Center(v[0]);
      ForwardStages<kStages>(a, v, table, node);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) A::Put(data + j * stride, v[j]);
    }
  }

  template <int kStages>
  [[gnu::noinline]] static void InversePass(u64* data, int log_size, int node, const Prime& prime, Fetcher& fetcher) {
    const A a(prime);
    const Twiddles table = prime.inverse;
    const long stride = 1L << (log_size - kStages);
    for (const u64* end = data + stride; data != end; data += kLanes) {
      fetcher.template Advance<kLanes << kStages, kStages>();
      V v[1 << kStages];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) v[j] = A::Get(data + j * stride);
      InverseStages<kStages>(a, v, table, node);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) A::Put(data + j * stride, v[j]);
    }
  }

  static void LastInversePass(u64* data, const Prime& prime, const FinalFactors& factors, Fetcher& fetcher) {
    const A a(prime);
    const Twiddles table = prime.inverse;
    const auto sum = a.Constant(factors.sum), difference = a.Constant(factors.difference);
    const long stride = 1L << (prime.log_degree - 3);
    for (const u64* end = data + stride; data != end; data += kLanes) {
      fetcher.template Advance<8 * kLanes, 3>();
      V v[8];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8; j++) {
        v[j] = A::Get(data + j * stride);
        __builtin_prefetch(data + j * stride + kHeadStart, 0, 2);
      }
      InverseStages<3, 1>(a, v, table, 1);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 4; j++) {
        a.Inverse(v[j], v[j + 4], difference);
        a.StoreProduct(data + j * stride, a.Multiply(v[j], sum));
        a.StoreProduct(data + (j + 4) * stride, v[j + 4]);
      }
    }
  }

  template <bool kLazy>
  [[gnu::noinline]] static void ForwardTails(u64* data, int node, int count, const Prime& prime, Fetcher& fetcher) {
    const A a(prime);
    const Twiddles table = prime.forward;
    const long next_eighth = 1L << (prime.log_degree - 3);
    for (const int end = node + count; node < end; node += kTails, data += kTails << kLogTail) {
      fetcher.template Advance<kTails << kLogTail, kLogTail>();
      V v[8 * kTails];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8 * kTails; j++) {
        v[j] = A::Get(data + j * kLanes);
        if (j * kLanes % 8 == 0) __builtin_prefetch(data + j * kLanes + next_eighth, 0, 2);
      }
      CIPHERMAX_UNROLL
      for (int tail = 0; tail < kTails; tail++) {
        if (A::kRoomy) v[8 * tail] = a.Center(v[8 * tail]);
        ForwardStages<3>(a, v + 8 * tail, table, node + tail);
      }
      if constexpr (kLanes > 1) ForwardLanes<2>(a, v, table, node);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8 * kTails; j++) kLazy ? A::Put(data + j * kLanes, v[j]) : a.Store(data + j * kLanes, v[j]);
    }
  }

  [[gnu::noinline]] static void InverseTails(u64* out, const u64* in, int node, int count, const Prime& prime,
                                             Fetcher& fetcher) {
    const A a(prime);
    const Twiddles table = prime.inverse;
    const long next_block = long{count} << kLogTail;
    for (long i = 0; i < next_block; node += kTails, i += kTails << kLogTail) {
      fetcher.template Advance<kTails << kLogTail, kLogTail>();
      V v[8 * kTails];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8 * kTails; j++) {
        v[j] = A::Load(in + i + j * kLanes);
        if (j * kLanes % 8 != 0) continue;
        __builtin_prefetch(in + i + j * kLanes + next_block, 0, 2);
        __builtin_prefetch(out + i + j * kLanes + next_block, 1, 2);
      }
      if constexpr (kLanes > 1) InverseLanes<kLanes>(a, v, table, node);
      CIPHERMAX_UNROLL
      for (int tail = 0; tail < kTails; tail++) InverseStages<3>(a, v + 8 * tail, table, node + tail);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8 * kTails; j++) A::Put(out + i + j * kLanes, v[j]);
    }
  }

  static void ForwardBlock(u64* data, int log_size, int node, const Prime& prime, bool lazy, Fetcher& fetcher) {
    const int stages = PassStages(log_size), log_part = log_size - stages;
    constexpr Pass kPasses[]{ForwardPass<1>, ForwardPass<2>, ForwardPass<3>, ForwardPass<2 * kTails>};
    kPasses[stages - 1](data, log_size, node, prime, fetcher);
    const auto tails = lazy ? ForwardTails<true> : ForwardTails<false>;
    if (log_part == kLogTail) return tails(data, node << stages, 1 << stages, prime, fetcher);
    for (int i = 0; i < 1 << stages; i++) {
      ForwardBlock(data + (i << log_part), log_part, (node << stages) + i, prime, lazy, fetcher);
    }
  }

  static void InverseBlock(u64* out, const u64* in, int log_size, int node, const Prime& prime, Fetcher& fetcher) {
    const int stages = PassStages(log_size), log_part = log_size - stages;
    if (log_part == kLogTail) {
      InverseTails(out, in, node << stages, 1 << stages, prime, fetcher);
    } else {
      for (int i = 0; i < 1 << stages; i++) {
        InverseBlock(out + (i << log_part), in + (i << log_part), log_part, (node << stages) + i, prime, fetcher);
      }
    }
    constexpr Pass kPasses[]{InversePass<1>, InversePass<2>, InversePass<3>, InversePass<2 * kTails>};
    kPasses[stages - 1](out, log_size, node, prime, fetcher);
  }
};

}  // namespace ciphermax
