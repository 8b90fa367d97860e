// The NTT of cpu/ntt.hpp, scheduled for AVX2. A butterfly in doubles is a chain of 17 cycles, too long for a processor
// to overlap enough of them by itself. So a pass makes two stages, in three phases that each work on another column:
//
//   time →      column 0   First  Second  Store
//               column 1          First   Second  Store
//               column 2                  First   Second  Store
//
// A column is four vectors, a stride apart. The last two stages lie inside a vector, and take a transposed column.
#pragma once

#include <immintrin.h>

#include "../cpu/ntt.hpp"

namespace ciphermax {

template <class A>
class PipelinedNtt {
 public:
  static void Forward(u64* data, const Prime& prime, Fetcher& fetcher) {
    const Block whole{data, prime.forward, 1, fetcher};
    if (prime.log_degree == kFullLog) return ForwardBlock<kFullLog, true>(A(prime), whole, false);
    if (prime.log_degree == kToyLog) return ForwardBlock<kToyLog, true>(A(prime), whole, false);
    Ntt<A>::Forward(data, prime, fetcher);
  }

  static void Inverse(u64* out, const u64* in, const Prime& prime, const FinalFactors& factors, Fetcher& fetcher) {
    const Block whole{out, prime.inverse, 1, fetcher};
    if (prime.log_degree == kFullLog) return InverseBlock<kFullLog, true>(A(prime), whole, in, factors);
    if (prime.log_degree == kToyLog) return InverseBlock<kToyLog, true>(A(prime), whole, in, factors);
    Ntt<A>::Inverse(out, in, prime, factors, fetcher);
  }

  static void OuterForward(u64* columns, u64* strip, const Prime& prime, Fetcher& fetcher) {
    const A a(prime);
    const Block block{strip, prime.forward, 1, fetcher, columns};
    if (prime.log_degree == kToyLog) return Run<ForwardPass<Across<kToyLog>, true>>(a, block);
    if (prime.log_degree != kFullLog) return Ntt<A>::OuterForward(columns, strip, prime, fetcher);
    Run<ForwardPass<Top<kLogStrip>, true>>(a, block);
    Run<ForwardPass<Across<kFullLog>>>(a, block);
  }

  static void InnerForward(u64* limb, int row, const Prime& prime, bool lazy, Fetcher& fetcher) {
    const Block block = RowOf(limb, row, prime, prime.forward, fetcher);
    if (prime.log_degree == kFullLog) return ForwardBlock<LogRowOf(kFullLog)>(A(prime), block, lazy);
    if (prime.log_degree == kToyLog) return ForwardBlock<LogRowOf(kToyLog)>(A(prime), block, lazy);
    Ntt<A>::InnerForward(limb, row, prime, lazy, fetcher);
  }

  static void InnerInverse(u64* out, const u64* in, int row, const Prime& prime, Fetcher& fetcher) {
    const Block block = RowOf(out, row, prime, prime.inverse, fetcher);
    const u64* from = in + (block.data - out);
    if (prime.log_degree == kFullLog) return InverseBlock<LogRowOf(kFullLog)>(A(prime), block, from, {});
    if (prime.log_degree == kToyLog) return InverseBlock<LogRowOf(kToyLog)>(A(prime), block, from, {});
    Ntt<A>::InnerInverse(out, in, row, prime, fetcher);
  }

  static void OuterInverse(u64* strip, const u64* columns, const Prime& prime, const FinalFactors& factors,
                           Fetcher& fetcher) {
    const A a(prime);
    const Block block{strip, prime.inverse, 1, fetcher, const_cast<u64*>(columns)};
    if (prime.log_degree == kToyLog) return Run<InversePass<Across<kToyLog>, true>>(a, block, factors);
    if (prime.log_degree != kFullLog) return Ntt<A>::OuterInverse(strip, columns, prime, factors, fetcher);
    Run<InversePass<Across<kFullLog>>>(a, block, factors);
    Run<InversePass<Top<kLogStrip>, true>>(a, block, factors);
  }

 private:
  using V = typename A::Vector;
  using Factors = typename A::Factors;

  // Strides are constants, so this is compiled for the two sizes of our rings.
  static constexpr int kFullLog = 16, kToyLog = 12;
  // A block of 2^10 words and its twiddles stay in the first-level cache.
  static constexpr int kLogLeaf = 10;
  static constexpr int kLogStrip = __builtin_ctz(kStripWords);

  // `node` numbers a block in the binary tree of stages, and is also the index of its twiddle.
  struct Block {
    u64* data;
    const Twiddles& table;
    long node;
    Fetcher& fetcher;
    u64* columns = nullptr;  // If it is a strip: where it lies in its limb.
  };

  static Block RowOf(u64* limb, int row, const Prime& prime, const Twiddles& table, Fetcher& fetcher) {
    const int log_row = LogRowOf(prime.log_degree);
    return {limb + (row << log_row), table, (1 << (prime.log_degree - log_row)) + row, fetcher};
  }

  // Column j of a group of four. j may run on into the next group.
  struct At {
    long group;
    int j;
  };

  // The columns of all the parts of 4 · kStride words in a block of 2^kLog.
  template <int kLog, long kStride>
  struct Columns {
    static constexpr long kGroups = 1L << (kLog - 6), kParts = (1L << kLog) / 4 / kStride;
    u64* data;
    Twiddles table;
    long node;

    explicit Columns(const Block& block) : data(block.data), table(block.table), node(block.node * kParts) {}
    static long Part(At at) {
      return kParts == 1    ? 0
             : kStride == 4 ? 4 * at.group + at.j
                            : (at.group + at.j / 4) >> __builtin_ctzl(kStride / 16);
    }
    u64* Place(At at, int row) const { return data + 16 * at.group + 4 * at.j + (3 * Part(at) + row) * kStride; }
    // Where a forward pass writes, and an inverse one reads.
    u64* Inward(At at, int row) const { return Place(at, row); }
    static void Put(u64* to, V x) { A::Put(to, x); }
    Factors Twiddle(At at, int which) const {
      return A::Twiddle(table, which == 0 ? node + Part(at) : 2 * (node + Part(at)) + which - 1);
    }
  };

  // The pass between a strip and its limb, whose columns are four neighbouring rows.
  template <int kLogDegree, long kWidth = (kStripWords >> (kLogDegree - LogRowOf(kLogDegree)))>
  struct Across : Columns<kLogStrip, kWidth> {
    u64* columns;

    explicit Across(const Block& block) : Columns<kLogStrip, kWidth>(block), columns(block.columns) {}
    u64* Inward(At at, int row) const {
      return columns + ((4 * this->Part(at) + row) << LogRowOf(kLogDegree)) +
             ((16 * at.group + 4 * at.j) & (kWidth - 1));
    }
    static void Put(u64* to, V x) { (kLogDegree < kLogStreamed ? A::Put : A::Stream)(to, x); }
  };

  struct Two {
    V a, b;
  };
  struct Four {
    V a, b, c, d;
  };

  template <class Pass, class... More>
  [[gnu::noinline]] static void Run(const A& a, const Block& block, const More&... rest) {
    using Shape = decltype(Pass::columns);
    const Pass pass{a, Shape(block), rest...};
    const long last = Shape::kGroups - 1;
    auto second = pass.Second({0, 0}, pass.First({0, 0}));
    auto first = pass.First({0, 1});
    const auto step = [&](long group, int j, bool more) CIPHERMAX_LAMBDA {
      const auto next = more ? pass.First({group, j + 2}) : first;
      pass.Store({group, j}, second);
      second = pass.Second({group, j + 1}, first);
      first = next;
    };
    for (long group = 0; group < last; group++) {
      TickEvery<2>(block.fetcher, group);
      CIPHERMAX_UNROLL
      for (int j = 0; j < 4; j++) step(group, j, true);
    }
    CIPHERMAX_UNROLL
    for (int j = 0; j < 3; j++) step(last, j, j < 2);
    pass.Store({last, 3}, second);
  }

  // An input is below 3.75q, and a stage adds at most 5q/8, or 7q/8 in the tail. A small prime has room for all 16 of
  // them. A large one has room for 4q, so each pass reduces the word that no product does.
  template <class Shape, bool kFirst = false>
  struct ForwardPass {
    A a;
    Shape columns;

    CIPHERMAX_INLINE V Read(At at, int row) const {
      const V x = kFirst ? A::Load(columns.Place(at, row)) : A::Get(columns.Place(at, row));
      return !A::kRoomy && (row == 0 || (kFirst && row == 1)) ? a.Shrink(x) : x;
    }
    CIPHERMAX_INLINE Two First(At at) const {
      const Factors w = columns.Twiddle(at, 0);
      return {a.Multiply(Read(at, 2), w), a.Multiply(Read(at, 3), w)};
    }
    CIPHERMAX_INLINE Four Second(At at, Two p) const {
      const V x0 = Read(at, 0), x1 = Read(at, 1);
      return {x0 + p.a, x0 - p.a, a.Multiply(x1 + p.b, columns.Twiddle(at, 1)),
              a.Multiply(x1 - p.b, columns.Twiddle(at, 2))};
    }
    CIPHERMAX_INLINE void Store(At at, Four x) const {
      Shape::Put(columns.Inward(at, 0), x.a + x.c);
      Shape::Put(columns.Inward(at, 1), x.a - x.c);
      Shape::Put(columns.Inward(at, 2), x.b + x.d);
      Shape::Put(columns.Inward(at, 3), x.b - x.d);
    }
  };

  // Each lane is a block of four words. The lanes hold blocks 0, 2, 1 and 3, as the cheapest shuffles leave them.
  struct Tail {
    u64* data;
    const u64* twiddles;
    long node;
    static constexpr long kGroups = 1 << (kLogLeaf - 6);

    explicit Tail(const Block& block)
        : data(block.data), twiddles(block.table.values), node(block.node << (kLogLeaf - 2)) {}
    static long Start(At at) { return 64 * at.group + 16L * at.j; }
    // Words `word` and `word + 1` of each block.
    CIPHERMAX_INLINE static Two Read(const u64* from, At at, int word) {
      const auto* words = reinterpret_cast<const double*>(from + Start(at) + word);
      const V even = _mm256_loadu2_m128d(words + 4, words), odd = _mm256_loadu2_m128d(words + 12, words + 8);
      return {_mm256_unpacklo_pd(even, odd), _mm256_unpackhi_pd(even, odd)};
    }
    CIPHERMAX_INLINE void Write(At at, Four x) const {
      const V low[2]{_mm256_unpacklo_pd(x.a, x.b), _mm256_unpackhi_pd(x.a, x.b)};
      const V high[2]{_mm256_unpacklo_pd(x.c, x.d), _mm256_unpackhi_pd(x.c, x.d)};
      CIPHERMAX_UNROLL
      for (long i = 0; i < 2; i++) {
        A::Put(data + Start(at) + 8 * i, _mm256_insertf128_pd(low[i], _mm256_castpd256_pd128(high[i]), 1));
        A::Put(data + Start(at) + 8 * i + 4, _mm256_permute2f128_pd(low[i], high[i], 0x31));
      }
    }
    CIPHERMAX_INLINE V Outer(At at) const {
      const auto* words = reinterpret_cast<const double*>(twiddles + node + Start(at) / 4);
      return _mm256_shuffle_pd(_mm256_broadcast_pd(reinterpret_cast<const __m128d*>(words)),
                               _mm256_broadcast_pd(reinterpret_cast<const __m128d*>(words + 2)), 0b1100);
    }
    CIPHERMAX_INLINE Two Inner(At at) const {
      const u64* words = twiddles + 2 * node + Start(at) / 2;
      return {_mm256_unpacklo_pd(A::Get(words), A::Get(words + 4)),
              _mm256_unpackhi_pd(A::Get(words), A::Get(words + 4))};
    }
  };

  template <bool kLazy>
  struct ForwardTail {
    A a;
    Tail columns;

    CIPHERMAX_INLINE Two First(At at) const {
      const Factors w = a.FactorsOf(columns.Outer(at));
      const Two x = Tail::Read(columns.data, at, 2);
      return {a.Multiply(x.a, w), a.Multiply(x.b, w)};
    }
    CIPHERMAX_INLINE Four Second(At at, Two p) const {
      const Two x = Tail::Read(columns.data, at, 0), w = columns.Inner(at);
      const V x0 = A::kRoomy && kLazy ? x.a : a.Shrink(x.a);
      return {x0 + p.a, x0 - p.a, a.Multiply(x.b + p.b, a.FactorsOf(w.a)), a.Multiply(x.b - p.b, a.FactorsOf(w.b))};
    }
    CIPHERMAX_INLINE void Store(At at, Four x) const {
      const auto form = [this](V y) CIPHERMAX_LAMBDA { return kLazy ? y : a.Canonical(y); };
      columns.Write(at, {form(x.a + x.c), form(x.a - x.c), form(x.b + x.d), form(x.b - x.d)});
    }
  };

  // After a pass, the sum of four words is reduced. The sum of two products is within 7q/4, which a small prime can
  // bear.
  CIPHERMAX_INLINE static Four InverseSecond(const A& a, Four x, Factors w) {
    const V sum = x.c + x.d;
    return {a.Shrink(x.a + x.b), A::kRoomy ? sum : a.Shrink(sum), a.Multiply(x.a - x.b, w), a.Multiply(x.c - x.d, w)};
  }

  template <class Shape, bool kLast = false>
  struct InversePass {
    A a;
    Shape columns;
    FinalFactors factors;

    CIPHERMAX_INLINE V Read(At at, int row) const { return A::Get(columns.Inward(at, row)); }
    CIPHERMAX_INLINE Two First(At at) const {
      return {a.Multiply(Read(at, 0) - Read(at, 1), columns.Twiddle(at, 1)),
              a.Multiply(Read(at, 2) - Read(at, 3), columns.Twiddle(at, 2))};
    }
    CIPHERMAX_INLINE Four Second(At at, Two p) const {
      const V low = Read(at, 0) + Read(at, 1), high = Read(at, 2) + Read(at, 3);
      if (!kLast) return InverseSecond(a, {low, high, p.a, p.b}, columns.Twiddle(at, 0));
      const Factors sum = A::Constant(factors.sum), difference = A::Constant(factors.difference);
      return {a.Multiply(low + high, sum), a.Multiply(p.a + p.b, sum), a.Multiply(low - high, difference),
              a.Multiply(p.a - p.b, difference)};
    }
    CIPHERMAX_INLINE void Store(At at, Four x) const {
      const V rows[4]{x.a, x.b, x.c, x.d};
      CIPHERMAX_UNROLL
      for (int row = 0; row < 4; row++) {
        kLast ? a.StoreProduct(columns.Place(at, row), rows[row]) : A::Put(columns.Place(at, row), rows[row]);
      }
    }
  };

  struct InverseTail {
    A a;
    Tail columns;
    const u64* in;

    // The sum and the difference of two canonical words. Their offsets of 2^52 cancel in the difference.
    CIPHERMAX_INLINE Two Pair(At at, int word) const {
      const Two x = Tail::Read(in, at, word);
      return {A::SumOfBits(x.a, x.b), A::DifferenceOfBits(x.a, x.b)};
    }
    CIPHERMAX_INLINE Four First(At at) const {
      const Two low = Pair(at, 0), high = Pair(at, 2), w = columns.Inner(at);
      return {low.a, high.a, a.Multiply(low.b, a.FactorsOf(w.a)), a.Multiply(high.b, a.FactorsOf(w.b))};
    }
    CIPHERMAX_INLINE Four Second(At at, Four x) const { return InverseSecond(a, x, a.FactorsOf(columns.Outer(at))); }
    CIPHERMAX_INLINE void Store(At at, Four x) const { columns.Write(at, x); }
  };

  template <int kLog>
  using Top = Columns<kLog, 1L << (kLog - 2)>;

  template <int kLog>
  static Block Quarter(const Block& block, long i) {
    return {block.data + (i << (kLog - 2)), block.table, 4 * block.node + i, block.fetcher};
  }

  template <int kLog, bool kWhole = false>
  static void ForwardBlock(const A& a, const Block& block, bool lazy) {
    Run<ForwardPass<Top<kLog>, kWhole>>(a, block);
    if constexpr (kLog > kLogLeaf) {
      for (long i = 0; i < 4; i++) ForwardBlock<kLog - 2>(a, Quarter<kLog>(block, i), lazy);
    } else {
      Run<ForwardPass<Columns<kLog, 64>>>(a, block);
      Run<ForwardPass<Columns<kLog, 16>>>(a, block);
      Run<ForwardPass<Columns<kLog, 4>>>(a, block);
      lazy ? Run<ForwardTail<true>>(a, block) : Run<ForwardTail<false>>(a, block);
    }
  }

  template <int kLog, bool kWhole = false>
  static void InverseBlock(const A& a, const Block& block, const u64* in, const FinalFactors& factors) {
    if constexpr (kLog > kLogLeaf) {
      for (long i = 0; i < 4; i++) InverseBlock<kLog - 2>(a, Quarter<kLog>(block, i), in + (i << (kLog - 2)), factors);
    } else {
      Run<InverseTail>(a, block, in);
      Run<InversePass<Columns<kLog, 4>>>(a, block, factors);
      Run<InversePass<Columns<kLog, 16>>>(a, block, factors);
      Run<InversePass<Columns<kLog, 64>>>(a, block, factors);
    }
    Run<InversePass<Top<kLog>, kWhole>>(a, block, factors);
  }
};

}  // namespace ciphermax
