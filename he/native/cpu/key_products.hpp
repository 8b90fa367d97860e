// The kernels of a key switch, written once over an arithmetic A. A digit is permuted as it is loaded, and serves both
// polynomials of the result, so nothing but keys and results goes through memory.
#pragma once

#include "ticks.hpp"

namespace ciphermax {

// Folds the sums if they cannot take so many more products.
template <class A, int kCount>
CIPHERMAX_INLINE static void MakeRoom(const A& a, typename A::Sum (&sums)[kCount], int& room, int capacity,
                                      int products = 1) {
  room -= products;
  if (__builtin_expect(room >= 0, 1)) return;
  room = capacity - products;
  CIPHERMAX_UNROLL
  for (auto& sum : sums) sum = a.Start(a.Fold(sum));
}

template <class A>
class KeyProducts {
 public:
  static void SumPairs(const PairSum& request, int start, const Prime& prime, Fetcher& fetcher) {
    const A a(prime);
    const PairSum sum = request;
    const int capacity = A::Capacity(prime.bits, prime.bits);
    for (long at = start; at < start + kTile; at += kWords) {
      TickEvery<kChunkWords / 2>(fetcher, at);
      Sums sums;
      Each([&](int poly, int j, int i) CIPHERMAX_LAMBDA {
        const auto constant = A::Broadcast(poly == 0 ? sum.constant : 0);
        sums[i] = sum.factor ? a.Resume(A::Get(sum.outs[poly] + at + j * kLanes), constant) : a.Start(constant);
      });
      AddPairs(a, sums, sum, at, at - start, capacity);
      Each([&](int poly, int j, int i) CIPHERMAX_LAMBDA {
        u64* out = sum.outs[poly] + at + j * kLanes;
        A::Put(out, sum.factor ? a.Fold(sums[i]) : a.Residue(a.Fold(sums[i])));
      });
    }
    if (!sum.factor) return;
    // In a loop of its own, this does not lengthen a chain that is too long already for a processor to overlap.
    const auto factor = a.Constant(*sum.factor);
    for (u64* out : sum.outs) {
      for (long at = start; at < start + kTile; at += kLanes)
        a.StoreProduct(out + at, a.Multiply(A::Get(out + at), factor));
    }
  }

  static void Sum(u64* const* outs, const u64* const* addends, Span<LimbStep> steps, Words span, const Prime& prime,
                  Fetcher& fetcher) {
    const A a(prime);
    const int capacity = A::Capacity(prime.bits, prime.bits);
    for (long at = span.start; at < span.end; at += kWords) {
      Sums sums;
      Each([&](int poly, int j, int i) CIPHERMAX_LAMBDA {
        sums[i] = a.Start(addends != nullptr ? A::Load(addends[poly] + at + j * kLanes) : A::Broadcast(0));
      });
      int room = capacity;
      for (const LimbStep* step = steps.first; step != steps.end; step++) {
        if ((step - steps.first) % 2 != 0) TickEvery<kChunkWords / 2>(fetcher, at);
        // With the usual counts as constants, a step has no branch.
        const int usual = step->passed[1] == nullptr ? step->digit_count : 0;
        if (usual == 2) {
          Add<2>(a, sums, *step, at, at - span.start, room, capacity);
        } else {
          Add<0>(a, sums, *step, at, at - span.start, room, capacity);
        }
      }
      TickEvery<kChunkWords / 2>(fetcher, at);
      Store(a, outs, at, sums, prime.log_degree >= kLogStreamed);
    }
  }

  static void Keep(Switched kept, int index, const LimbStep& step, Words span, const Prime& prime, Fetcher& fetcher) {
    // With the usual counts as constants, the loop has no branch.
    const bool usual = step.passed[1] == nullptr;
    if (usual && step.digit_count == 1) return Keep<1>(kept, index, step, span, prime, fetcher);
    if (usual && step.digit_count == 2) return Keep<2>(kept, index, step, span, prime, fetcher);
    Keep<0>(kept, index, step, span, prime, fetcher);
  }

  static void Weigh(u64* const* outs, Switched kept, Span<StepWeight> weights, Words span, const Prime& prime,
                    Fetcher& fetcher) {
    int least = kLogLongRun;
    for (const StepWeight* weight = weights.first; weight != weights.end; weight++) {
      if (weight->shift < least) least = weight->shift;
    }
    const auto weigh = least == kLogLongRun ? Weigh<kLogLongRun> : least > 0 ? Weigh<3> : Weigh<0>;
    weigh(outs, kept, weights, span, prime, fetcher);
  }

 private:
  static constexpr int kLanes = A::kLanes;
  // Of each polynomial at a time. The sums of both must stay in the registers, of which AVX-512 has twice as many.
  static constexpr int kVectors = kLanes == 8 ? 4 : 2;
  static constexpr int kWords = kVectors * kLanes;
  // One word of a weight then serves all vectors.
  static constexpr int kLogLongRun = 5;
  static constexpr int kFetched = 32;
  static constexpr long kKept = 2L * kWords;

  using Sums = typename A::Sum[2 * kVectors];

  // Visits each polynomial and vector, with its place among the sums.
  template <class Visit>
  CIPHERMAX_INLINE static void Each(Visit visit) {
    CIPHERMAX_UNROLL
    for (int i = 0; i < 2 * kVectors; i++) visit(i / kVectors, i % kVectors, i);
  }

  // Into the second-level cache, which can wait for more lines at once than the first. The distance is measured:
  // anything from 192 to 512 words does as well.
  CIPHERMAX_INLINE static void FetchAhead(const u64* words) {
    constexpr int kAhead = 256;
    CIPHERMAX_UNROLL
    for (int i = 0; i + 8 <= kWords; i += 8) __builtin_prefetch(words + kAhead + i, 0, 2);
  }

  CIPHERMAX_INLINE static void Store(const A& a, u64* const* outs, long at, const Sums& sums, bool streams) {
    Each([&](int poly, int j, int i) CIPHERMAX_LAMBDA {
      const auto residue = a.Residue(a.Fold(sums[i]));
      streams ? A::Stream(outs[poly] + at + j * kLanes, residue) : A::Put(outs[poly] + at + j * kLanes, residue);
    });
  }

  template <int kDigits>
  static void Keep(Switched kept, int index, const LimbStep& request, Words span, const Prime& prime,
                   Fetcher& fetcher) {
    const A a(prime);
    LimbStep step = request;
    const u64* digits[kDigits + 1];
    LimbPair key[kDigits + 1];
    if (kDigits > 0) {
      for (int i = 0; i < kDigits; i++) digits[i] = request.digits[i];
      for (int i = 0; i < kDigits; i++) key[i] = request.key[i];
      step = {request.permutation, {request.passed[0], nullptr}, digits, key, kDigits, request.fetches};
    }
    // Every arithmetic has room for three terms.
    const int capacity = kDigits > 0 ? 3 : A::Capacity(prime.bits, prime.bits);
    u64* out = kept.words + index * kKept;
    for (long at = span.start; at < span.end; at += kWords, out += kept.steps * kKept) {
      TickEvery<kChunkWords>(fetcher, at);
      Sums sums;
      Each([&](int, int, int i) CIPHERMAX_LAMBDA { sums[i] = a.Start(A::Broadcast(0)); });
      int room = capacity;
      Add<kDigits>(a, sums, step, at, at - span.start, room, capacity);
      Each([&](int, int, int i) CIPHERMAX_LAMBDA { a.PutFactor(out + i * kLanes, a.Fold(sums[i])); });
    }
  }

  // No weight has a shift below `kLeast`.
  template <int kLeast>
  static void Weigh(u64* const* outs, Switched kept, Span<StepWeight> weights, Words span, const Prime& prime,
                    Fetcher& fetcher) {
    const A a(prime);
    const int capacity = A::Capacity(prime.bits, prime.bits);
    const u64* steps = kept.words;
    for (long at = span.start; at < span.end; at += kWords, steps += kept.steps * kKept) {
      Sums sums;
      Each([&](int, int, int i) CIPHERMAX_LAMBDA { sums[i] = a.Start(A::Broadcast(0)); });
      int room = capacity;
      for (const StepWeight* weight = weights.first; weight != weights.end; weight++) {
        MakeRoom(a, sums, room, capacity);
        const u64 *step = steps + weight->step * kKept, *words = weight->words;
        const bool whole = kLeast == 0 && weight->shift == 0;
        typename A::Vector w[kVectors];
        if (whole) FetchAhead(words + at);
        CIPHERMAX_UNROLL
        for (int j = 0; j < kVectors; j++) {
          w[j] = whole ? A::Load(words + at + j * kLanes)
                 : j * kLanes % (kLeast > 3 ? 1 << kLeast : 8) == 0
                     ? A::Broadcast(words[(at + j * kLanes) >> weight->shift])
                     : w[j - 1];
        }
        Each([&](int, int j, int i) CIPHERMAX_LAMBDA { a.Accumulate(sums[i], A::Get(step + i * kLanes), w[j]); });
      }
      TickEvery<kChunkWords / 2>(fetcher, at);
      Store(a, outs, at, sums, prime.log_degree >= kLogStreamed);
    }
  }

  CIPHERMAX_INLINE static void AddPairs(const A& a, Sums& sums, const PairSum& sum, long at, long in_key,
                                        int capacity) {
    int room = capacity;
    const auto load = [at](const u64* limb, int j) CIPHERMAX_LAMBDA { return A::Load(limb + at + j * kLanes); };
    for (const PairProduct* product = sum.products.first; product != sum.products.end; product++) {
      const auto &left = product->a.polys, &right = product->b.polys;
      // The second polynomial takes two products.
      MakeRoom(a, sums, room, capacity, 2);
      CIPHERMAX_UNROLL
      for (int j = 0; j < kVectors; j++) {
        const auto x0 = load(left[0], j), x1 = load(left[1], j);
        if (left[0] == right[0]) {
          a.Accumulate(sums[j], x0, x0);
          a.Accumulate(sums[kVectors + j], x0 + x0, x1);
          continue;
        }
        const auto y0 = load(right[0], j);
        a.Accumulate(sums[j], x0, y0);
        a.Accumulate(sums[kVectors + j], x1, y0);
        a.Accumulate(sums[kVectors + j], x0, load(right[1], j));
      }
    }
    for (const PairTerm* term = sum.terms.first; term != sum.terms.end; term++) {
      MakeRoom(a, sums, room, capacity);
      const auto scalar = A::Broadcast(term->scalar);
      const long from = term->in_tile ? in_key : at;
      Each([&](int poly, int j, int i)
               CIPHERMAX_LAMBDA { a.Accumulate(sums[i], A::Load(term->a.polys[poly] + from + j * kLanes), scalar); });
    }
    for (const DigitTerm* term = sum.digits.first; term != sum.digits.end; term++) {
      MakeRoom(a, sums, room, capacity);
      CIPHERMAX_UNROLL
      for (int j = 0; j < kVectors; j++) {
        const auto x = A::Load(term->digit + (term->in_tile ? in_key : at) + j * kLanes);
        a.Accumulate(sums[j], x, A::Load(term->key.polys[0] + in_key + j * kLanes));
        a.Accumulate(sums[kVectors + j], x, A::Load(term->key.polys[1] + in_key + j * kLanes));
      }
    }
  }

  // `kDigits` is zero, or else the step has so many and passes at most its first polynomial.
  template <int kDigits>
  CIPHERMAX_INLINE static void Add(const A& a, Sums& sums, const LimbStep& step, long at, long in_key, int& room,
                                   int capacity) {
    const BlockSource* sources = step.permutation.sources + (at >> 3);
    typename A::Route routes[kVectors];
    CIPHERMAX_UNROLL
    for (int j = 0; j < kVectors; j++) {
      const BlockSource& source = sources[j * kLanes / 8];
      const long inside = (kWords < 8 ? at & 7 : 0) + j * kLanes % 8;
      routes[j] = A::RouteOf(source.block, step.permutation.patterns + source.pattern + inside);
    }
    // Blocks come in an order that no hardware would foresee.
    if (step.fetches && at % kFetched == 0) {
      const long ahead = sources[kSwitchHeadStart / 8].block & -kFetched;
      const auto fetch = [ahead](const u64* limb) CIPHERMAX_LAMBDA {
        CIPHERMAX_UNROLL
        for (int i = 0; i < kFetched; i += 8) __builtin_prefetch(limb + ahead + i, 0, 2);
      };
      if (step.passed[0] != nullptr) fetch(step.passed[0]);
      if (kDigits == 0 && step.passed[1] != nullptr) fetch(step.passed[1]);
      for (long digit = 0; digit < (kDigits > 0 ? kDigits : step.digit_count); digit++) fetch(step.digits[digit]);
    }
    if (kDigits > 0) MakeRoom(a, sums, room, capacity, kDigits + 1);
    CIPHERMAX_UNROLL
    for (int poly = 0; poly < (kDigits > 0 ? 1 : 2); poly++) {
      const u64* const passed = step.passed[poly];
      if (passed == nullptr) continue;
      if (kDigits == 0) MakeRoom(a, sums, room, capacity);
      CIPHERMAX_UNROLL
      for (int j = 0; j < kVectors; j++) A::Include(sums[poly * kVectors + j], A::Gather(passed, routes[j]));
    }
    const auto add = [&](long digit) CIPHERMAX_LAMBDA {
      const u64 *words = step.digits[digit],
                *key[2]{step.key[digit].polys[0] + in_key, step.key[digit].polys[1] + in_key};
      CIPHERMAX_UNROLL
      for (int j = 0; j < kVectors; j++) {
        const auto x = A::Gather(words, routes[j]);
        a.Accumulate(sums[j], x, A::Load(key[0] + j * kLanes));
        a.Accumulate(sums[kVectors + j], x, A::Load(key[1] + j * kLanes));
      }
    };
    CIPHERMAX_UNROLL
    for (long digit = 0; digit < kDigits; digit++) add(digit);
    for (long digit = 0; kDigits == 0 && digit < step.digit_count; digit++) {
      MakeRoom(a, sums, room, capacity);
      add(digit);
    }
  }
};

}  // namespace ciphermax
