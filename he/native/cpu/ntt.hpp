// The negacyclic NTT in SEAL's order, written once over an arithmetic A of A::kLanes lanes.
//
// It goes depth first in passes of up to three stages, so that the later ones run in the first-level cache.
// Between passes the words are in A's own lazy form.
#pragma once

#include "ticks.hpp"

namespace ciphermax {

template <class A>
class Ntt {
 public:
  static void Forward(u64* data, const Prime& prime, Fetcher& fetcher) {
    const int stages = WholeStages(prime), log_part = prime.log_degree - stages;
    const Rows rows{data, 1L << log_part};
    kFirstPasses[stages - 1](rows, rows, rows.stride, 1, prime, fetcher);
    for (int i = 0; i < 1 << stages; i++) {
      ForwardBlock(data + (i << log_part), log_part, (1 << stages) + i, prime, false, fetcher);
    }
  }

  static void Inverse(u64* out, const u64* in, const Prime& prime, const FinalFactors& factors, Fetcher& fetcher) {
    const int stages = WholeStages(prime), log_part = prime.log_degree - stages;
    for (int i = 0; i < 1 << stages; i++) {
      InverseBlock(out + (i << log_part), in + (i << log_part), log_part, (1 << stages) + i, prime, fetcher);
    }
    const Rows rows{out, 1L << log_part};
    kLastPasses[stages - 1](rows, rows, rows.stride, prime, factors, fetcher);
  }

  static void OuterForward(u64* columns, u64* strip, const Prime& prime, Fetcher& fetcher) {
    const int log_row = LogRowOf(prime.log_degree), stages = prime.log_degree - log_row, width = kStripWords >> stages;
    if (stages < 4) return kFirstPasses[stages - 1]({columns, 1L << log_row}, {strip, width}, width, 1, prime, fetcher);
    // Sixteen rows would push each other out of the first-level cache.
    const Rows quarters{strip, 4L * width};
    OuterPass<2>(quarters, quarters, quarters.stride, 1, prime, fetcher);
    for (int i = 0; i < 4; i++) {
      OuterPass<2, false>({columns + (4 * i << log_row), 1L << log_row}, {strip + i * quarters.stride, width}, width,
                          4 + i, prime, fetcher);
    }
  }

  static void InnerForward(u64* limb, int row, const Prime& prime, bool lazy, Fetcher& fetcher) {
    const int log_row = LogRowOf(prime.log_degree), node = (1 << (prime.log_degree - log_row)) + row;
    ForwardBlock(limb + (row << log_row), log_row, node, prime, lazy, fetcher);
  }

  static void InnerInverse(u64* out, const u64* in, int row, const Prime& prime, Fetcher& fetcher) {
    const int log_row = LogRowOf(prime.log_degree), node = (1 << (prime.log_degree - log_row)) + row;
    InverseBlock(out + (row << log_row), in + (row << log_row), log_row, node, prime, fetcher);
  }

  static void OuterInverse(u64* strip, const u64* columns, const Prime& prime, const FinalFactors& factors,
                           Fetcher& fetcher) {
    const int log_row = LogRowOf(prime.log_degree), stages = prime.log_degree - log_row, width = kStripWords >> stages;
    const Rows from{const_cast<u64*>(columns), 1L << log_row};
    if (stages < 4) return kLastPasses[stages - 1]({strip, width}, from, width, prime, factors, fetcher);
    const Rows quarters{strip, 4L * width};
    for (int i = 0; i < 4; i++) {
      InwardPass({strip + i * quarters.stride, width}, {from.first + (4 * i << log_row), from.stride}, width, 4 + i,
                 prime, fetcher);
    }
    LastPass<2>(quarters, quarters, quarters.stride, prime, factors, fetcher);
  }

 private:
  using V = typename A::Vector;
  static constexpr int kLanes = A::kLanes;
  // A tail is eight vectors. Two side by side hide the latency of their shuffles.
  static constexpr int kLogTail = kLanes == 8 ? 6 : kLanes == 4 ? 5 : 3;
  static constexpr int kTails = A::kTails;
  static constexpr bool kTwists = A::kFormat == FactorFormat::kShoup52;

  template <int kStages>
  static constexpr int kTickColumns = kStages < 3 ? 256 >> kStages : 16;

  struct Rows {
    u64* first;
    long stride;
  };

  using Pass = void (*)(u64* data, int log_size, long node, const Prime& prime, Fetcher& fetcher);

  // In place, sixteen rows would push each other out of the first-level cache.
  static int WholeStages(const Prime& prime) {
    const int most = prime.log_degree - kLogTwisted;
    return most < 3 ? most : 3;
  }

  // One pass starts at the blocks that are twisted.
  static constexpr int PassStages(int log_size) {
    const int left = log_size - (log_size > kLogTwisted ? kLogTwisted : kLogTail);
    return left == 4 ? 2 : left < 3 ? left : 3;
  }

  // A node numbers a block in the binary tree of stages, and is also the index of its twiddle. These are the twiddles
  // of a block's first stages, numbered in the same way from 1. Held in a copy, they need not be loaded after each
  // store.
  template <int kStages>
  struct Tree {
    decltype(A::Constant({})) twiddles[1 << kStages];

    CIPHERMAX_INLINE Tree(const Twiddles& table, long node) {
      CIPHERMAX_UNROLL
      for (int stage = 0; stage < kStages; stage++) {
        CIPHERMAX_UNROLL
        for (int i = 0; i < 1 << stage; i++) twiddles[(1 << stage) + i] = A::Twiddle(table, (node << stage) + i);
      }
    }
  };

  // Every result is v[0] plus or minus one product a stage, so a roomy arithmetic need center that one alone.
  template <int kStart = 0, int kStages>
  CIPHERMAX_INLINE static void ForwardStages(const A& a, V* v, const Tree<kStages>& tree) {
    CIPHERMAX_UNROLL
    for (int stage = kStart; stage < kStages; stage++) {
      const int half = 1 << (kStages - 1 - stage);
      CIPHERMAX_UNROLL
      for (int pair = 0; pair < 1 << (kStages - 1); pair++) {
        const int group = pair / half, x = pair + group * half;
        a.Forward(v[x], v[x + half], tree.twiddles[(1 << stage) + group]);
      }
    }
  }

  template <int kStop = 0, int kStages>
  CIPHERMAX_INLINE static void InverseStages(const A& a, V* v, const Tree<kStages>& tree) {
    CIPHERMAX_UNROLL
    for (int stage = kStages - 1; stage >= kStop; stage--) {
      const int half = 1 << (kStages - 1 - stage);
      CIPHERMAX_UNROLL
      for (int pair = 0; pair < 1 << (kStages - 1); pair++) {
        const int group = pair / half, x = pair + group * half;
        a.Inverse(v[x], v[x + half], tree.twiddles[(1 << stage) + group]);
        const bool third_sum = half == 4 && x % 8 == 0;
        if (!A::kRoomy || stage == 0 || third_sum) v[x] = a.Settle(v[x]);
      }
    }
  }

  template <bool kTwisted>
  CIPHERMAX_INLINE static auto TwistOf(const Twiddles& table, long node) {
    if constexpr (kTwisted) {
      return A::TwistOf(table, node);
    } else {
      return nullptr;
    }
  }

  // Stages inside a vector. `Zip` shuffles a pair of vectors so that the partners of the stage with kDistinct twiddles
  // come face to face. The last one puts the words back in order.
  template <int kDistinct>
  CIPHERMAX_INLINE static void ForwardLanes(const A& a, V* v, const Twiddles& table, long node) {
    CIPHERMAX_UNROLL
    for (int i = 0; i < 4 * kTails; i++) A::template Zip<kDistinct>(v[2 * i], v[2 * i + 1]);
    if constexpr (kDistinct <= kLanes) {
      CIPHERMAX_UNROLL
      for (int i = 0; i < 4 * kTails; i++) {
        a.Forward(v[2 * i], v[2 * i + 1], a.template LaneTwiddles<kDistinct>(table, (4 * node + i) * kDistinct));
      }
      ForwardLanes<2 * kDistinct>(a, v, table, node);
    }
  }

  template <int kDistinct>
  CIPHERMAX_INLINE static void InverseLanes(const A& a, V* v, const Twiddles& table, long node) {
    CIPHERMAX_UNROLL
    for (int i = 0; i < 4 * kTails; i++) A::template Unzip<2 * kDistinct>(v[2 * i], v[2 * i + 1]);
    if constexpr (kDistinct > 1) {
      CIPHERMAX_UNROLL
      for (int i = 0; i < 4 * kTails; i++) {
        a.Inverse(v[2 * i], v[2 * i + 1], a.template LaneTwiddles<kDistinct>(table, (4 * node + i) * kDistinct));
        if (kDistinct == 2 || !A::kRoomy) v[2 * i] = a.Settle(v[2 * i]);
      }
      InverseLanes<kDistinct / 2>(a, v, table, node);
    }
  }

  // Only the largest ring has a second one.
  template <int kStages, bool kFirst = true>
  [[gnu::noinline]] static void OuterPass(Rows out, Rows in, long width, long node, const Prime& prime,
                                          Fetcher& fetcher) {
    const A a(prime);
    const Tree<kStages> tree(prime.forward, node);
    for (long at = 0; at < width; at += kLanes) {
      TickEvery<kTickColumns<kStages>>(fetcher, at);
      V v[1 << kStages];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) {
        v[j] = (kFirst ? A::Load : A::Get)(in.first + at + j * in.stride);
        if (kFirst && 2 * j < 1 << kStages) v[j] = a.Enter(v[j]);
      }
      ForwardStages(a, v, tree);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) (kFirst ? A::Put : A::Stream)(out.first + at + j * out.stride, v[j]);
    }
  }

  template <int kStages, bool kTwisted = false>
  [[gnu::noinline]] static void ForwardPass(u64* data, int log_size, long node, const Prime& prime, Fetcher& fetcher) {
    const A a(prime);
    const Tree<kStages> tree(prime.forward, node);
    [[maybe_unused]] const auto twist = TwistOf<kTwisted>(prime.forward, node);
    const long stride = 1L << ((kTwisted ? kLogTwisted : log_size) - kStages);
    for (long at = 0; at < stride; at += kLanes) {
      TickEvery<kTickColumns<kStages>>(fetcher, at);
      V v[1 << kStages];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) v[j] = A::Get(data + at + j * stride);
      if constexpr (kTwisted) {
        CIPHERMAX_UNROLL
        for (int j = 0; j < 4; j++) a.Forward(v[j], v[j + 4], twist);
      } else if (A::kRoomy) {
        v[0] = a.Center(v[0]);
      }
      ForwardStages<kTwisted>(a, v, tree);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) A::Put(data + at + j * stride, v[j]);
    }
  }

  template <int kStages, bool kTwisted = false>
  [[gnu::noinline]] static void InversePass(u64* data, int log_size, long node, const Prime& prime, Fetcher& fetcher) {
    const A a(prime);
    const Tree<kStages> tree(prime.inverse, node);
    [[maybe_unused]] const auto twist = TwistOf<kTwisted>(prime.inverse, node);
    const long stride = 1L << ((kTwisted ? kLogTwisted : log_size) - kStages);
    for (long at = 0; at < stride; at += kLanes) {
      TickEvery<kTickColumns<kStages>>(fetcher, at);
      V v[1 << kStages];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) v[j] = A::Get(data + at + j * stride);
      InverseStages<kTwisted>(a, v, tree);
      if constexpr (kTwisted) {
        CIPHERMAX_UNROLL
        for (int j = 0; j < 4; j++) a.Inverse(v[j], v[j + 4], twist);
      }
      CIPHERMAX_UNROLL
      for (int j = 0; j < 1 << kStages; j++) A::Put(data + at + j * stride, v[j]);
    }
  }

  // The two stages before a last pass of two, which can take sums of 4q.
  [[gnu::noinline]] static void InwardPass(Rows out, Rows in, long width, long node, const Prime& prime,
                                           Fetcher& fetcher) {
    const A a(prime);
    const Tree<2> tree(prime.inverse, node);
    for (long at = 0; at < width; at += kLanes) {
      TickEvery<kTickColumns<2>>(fetcher, at);
      V v[4];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 4; j++) v[j] = A::Get(in.first + at + j * in.stride);
      InverseStages<1>(a, v, tree);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 2; j++) {
        a.Inverse(v[j], v[j + 2], tree.twiddles[1]);
        if (j == 0 || !A::kRoomy) v[j] = a.Settle(v[j]);
      }
      CIPHERMAX_UNROLL
      for (int j = 0; j < 4; j++) A::Put(out.first + at + j * out.stride, v[j]);
    }
  }

  template <int kStages>
  [[gnu::noinline]] static void LastPass(Rows out, Rows in, long width, const Prime& prime, const FinalFactors& factors,
                                         Fetcher& fetcher) {
    constexpr int kHalf = 1 << (kStages - 1);
    const A a(prime);
    const Tree<kStages> tree(prime.inverse, 1);
    const auto sum = a.Constant(factors.sum), difference = a.Constant(factors.difference);
    for (long at = 0; at < width; at += kLanes) {
      TickEvery<kTickColumns<kStages>>(fetcher, at);
      V v[2 * kHalf];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 2 * kHalf; j++) v[j] = A::Get(in.first + at + j * in.stride);
      InverseStages<1>(a, v, tree);
      CIPHERMAX_UNROLL
      for (int j = 0; j < kHalf; j++) {
        a.Inverse(v[j], v[j + kHalf], difference);
        a.StoreProduct(out.first + at + j * out.stride, a.Multiply(v[j], sum));
        a.StoreProduct(out.first + at + (j + kHalf) * out.stride, v[j + kHalf]);
      }
    }
  }

  static constexpr decltype(&OuterPass<1>) kFirstPasses[]{OuterPass<1>, OuterPass<2>, OuterPass<3>};
  static constexpr decltype(&LastPass<1>) kLastPasses[]{LastPass<1>, LastPass<2>, LastPass<3>};

  // The tails have a chunk fetched for each that they go through.
  CIPHERMAX_INLINE static void TickForTail(Fetcher& fetcher, long node) {
    TickEvery<(kChunkWords >> kLogTail)>(fetcher, node);
  }

  template <bool kLazy>
  [[gnu::noinline]] static void ForwardTails(u64* data, long node, int count, const Prime& prime, Fetcher& fetcher) {
    const A a(prime);
    const Twiddles table = prime.forward;
    for (const long end = node + count; node < end; node += kTails, data += kTails << kLogTail) {
      for (int tail = 0; tail < kTails; tail++) TickForTail(fetcher, node + tail);
      V v[8 * kTails];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8 * kTails; j++) v[j] = A::Get(data + j * kLanes);
      CIPHERMAX_UNROLL
      for (int tail = 0; tail < kTails; tail++) {
        if (A::kRoomy) v[8 * tail] = a.Center(v[8 * tail]);
        ForwardStages(a, v + 8 * tail, Tree<3>(table, node + tail));
      }
      if constexpr (kLanes > 1) ForwardLanes<2>(a, v, table, node);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8 * kTails; j++) kLazy ? A::Put(data + j * kLanes, v[j]) : a.Store(data + j * kLanes, v[j]);
    }
  }

  [[gnu::noinline]] static void InverseTails(u64* out, const u64* in, long node, int count, const Prime& prime,
                                             Fetcher& fetcher) {
    const A a(prime);
    const Twiddles table = prime.inverse;
    for (long i = 0; i < long{count} << kLogTail; node += kTails, i += kTails << kLogTail) {
      for (int tail = 0; tail < kTails; tail++) TickForTail(fetcher, node + tail);
      V v[8 * kTails];
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8 * kTails; j++) v[j] = A::Load(in + i + j * kLanes);
      if constexpr (kLanes > 1) InverseLanes<kLanes>(a, v, table, node);
      CIPHERMAX_UNROLL
      for (int tail = 0; tail < kTails; tail++) InverseStages(a, v + 8 * tail, Tree<3>(table, node + tail));
      CIPHERMAX_UNROLL
      for (int j = 0; j < 8 * kTails; j++) A::Put(out + i + j * kLanes, v[j]);
    }
  }

  static void ForwardBlock(u64* data, int log_size, long node, const Prime& prime, bool lazy, Fetcher& fetcher) {
    const int stages = PassStages(log_size), log_part = log_size - stages;
    constexpr Pass kPasses[]{ForwardPass<1>, ForwardPass<2>, ForwardPass<3>};
    (log_size == kLogTwisted && kTwists ? ForwardPass<3, kTwists> : kPasses[stages - 1])(data, log_size, node, prime,
                                                                                         fetcher);
    const auto tails = lazy ? ForwardTails<true> : ForwardTails<false>;
    if (log_part == kLogTail) return tails(data, node << stages, 1 << stages, prime, fetcher);
    for (int i = 0; i < 1 << stages; i++) {
      ForwardBlock(data + (i << log_part), log_part, (node << stages) + i, prime, lazy, fetcher);
    }
  }

  static void InverseBlock(u64* out, const u64* in, int log_size, long node, const Prime& prime, Fetcher& fetcher) {
    const int stages = PassStages(log_size), log_part = log_size - stages;
    if (log_part == kLogTail) {
      InverseTails(out, in, node << stages, 1 << stages, prime, fetcher);
    } else {
      for (int i = 0; i < 1 << stages; i++) {
        InverseBlock(out + (i << log_part), in + (i << log_part), log_part, (node << stages) + i, prime, fetcher);
      }
    }
    constexpr Pass kPasses[]{InversePass<1>, InversePass<2>, InversePass<3>};
    (log_size == kLogTwisted && kTwists ? InversePass<3, kTwists> : kPasses[stages - 1])(out, log_size, node, prime,
                                                                                         fetcher);
  }
};

}  // namespace ciphermax
