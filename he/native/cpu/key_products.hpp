// The kernels of a key switch, written once over an arithmetic A. A digit is permuted as it is loaded, and serves both
// polynomials of the result, so nothing but keys and results goes through memory.
#pragma once

#include "ntt.hpp"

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
  static void SumPairs(const PairSum& request, int start, const Prime& prime) {
    const A a(prime);
    const PairSum sum = request;
    const int capacity = A::Capacity(prime.bits, prime.bits);
    for (long at = start; at < start + kTile; at += kWords) {
      Sums sums;
      Each([&](int poly, int j, int i) CIPHERMAX_LAMBDA {
        const auto constant = A::Broadcast(poly == 0 ? sum.constant : 0);
        sums[i] = sum.factor ? a.Resume(A::Get(sum.outs[poly] + at + j * kLanes), constant) : a.Start(constant);
      });
      AddPairs(a, sums, sum, at, at - start, capacity);
      Each([&](int poly, int j, int i) CIPHERMAX_LAMBDA {
        u64* out = sum.outs[poly] + at + j * kLanes;
        sum.factor ? a.PutFactor(out, a.Fold(sums[i])) : a.StoreFolded(out, a.Fold(sums[i]));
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

  static void Sum(u64* const* outs, const u64* const* addends, Span<LimbStep> steps, Words span, const Prime& prime) {
    const A a(prime);
    const int capacity = A::Capacity(prime.bits, prime.bits);
    for (long at = span.start; at < span.end; at += kWords) {
      Sums sums;
      Each([&](int poly, int j, int i) CIPHERMAX_LAMBDA {
        sums[i] = a.Start(addends != nullptr ? A::Load(addends[poly] + at + j * kLanes) : A::Broadcast(0));
      });
      int room = capacity;
      for (const LimbStep* step = steps.first; step != steps.end; step++) {
        Add(a, sums, *step, at, at - span.start, room, capacity);
      }
      Store(a, outs, at, sums);
    }
  }

  static void Keep(Switched kept, int index, const LimbStep& step, Words span, const Prime& prime) {
    // With the usual counts as constants, the loop has no branch.
    const bool usual = step.passed[1] == nullptr;
    if (usual && step.digit_count == 1) return Keep<1>(kept, index, step, span, prime);
    if (usual && step.digit_count == 2) return Keep<2>(kept, index, step, span, prime);
    Keep<0>(kept, index, step, span, prime);
  }

  static void Weigh(u64* const* outs, Switched kept, Span<StepWeight> weights, Words span, const Prime& prime) {
    bool repeat = true;
    for (const StepWeight* weight = weights.first; weight != weights.end; weight++) repeat &= weight->shift > 0;
    repeat ? Weigh<true>(outs, kept, weights, span, prime) : Weigh<false>(outs, kept, weights, span, prime);
  }

 private:
  static constexpr int kLanes = A::kLanes;
  // Of each polynomial at a time. The sums of both must stay in the registers, of which AVX-512 has twice as many.
  static constexpr int kVectors = kLanes == 8 ? 4 : 2;
  static constexpr int kWords = kVectors * kLanes;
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

  CIPHERMAX_INLINE static void Store(const A& a, u64* const* outs, long at, const Sums& sums) {
    FetchAhead(outs[0] + at);
    FetchAhead(outs[1] + at);
    Each([&](int poly, int j, int i)
             CIPHERMAX_LAMBDA { a.StoreFolded(outs[poly] + at + j * kLanes, a.Fold(sums[i])); });
  }

  template <int kDigits>
  static void Keep(Switched kept, int index, const LimbStep& request, Words span, const Prime& prime) {
    const A a(prime);
    LimbStep step = request;
    const u64* digits[kDigits + 1];
    LimbPair key[kDigits + 1];
    if (kDigits > 0) {
      for (int i = 0; i < kDigits; i++) digits[i] = request.digits[i];
      for (int i = 0; i < kDigits; i++) key[i] = request.key[i];
      step = {request.permutation, {request.passed[0], nullptr}, digits, key, kDigits};
    }
    // Every arithmetic has room for three terms.
    const int capacity = kDigits > 0 ? 3 : A::Capacity(prime.bits, prime.bits);
    u64* out = kept.words + index * kKept;
    for (long at = span.start; at < span.end; at += kWords, out += kept.steps * kKept) {
      Sums sums;
      Each([&](int, int, int i) CIPHERMAX_LAMBDA { sums[i] = a.Start(A::Broadcast(0)); });
      int room = capacity;
      Add(a, sums, step, at, at - span.start, room, capacity);
      Each([&](int, int, int i) CIPHERMAX_LAMBDA { a.PutFactor(out + i * kLanes, a.Fold(sums[i])); });
    }
  }

  // `kRepeat` says that every weight is a short one.
  template <bool kRepeat>
  static void Weigh(u64* const* outs, Switched kept, Span<StepWeight> weights, Words span, const Prime& prime) {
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
        const bool whole = !kRepeat && weight->shift == 0;
        typename A::Vector w[kVectors];
        if (whole) FetchAhead(words + at);
        CIPHERMAX_UNROLL
        for (int j = 0; j < kVectors; j++) {
          w[j] = whole                 ? A::Load(words + at + j * kLanes)
                 : j * kLanes % 8 == 0 ? A::Broadcast(words[(at + j * kLanes) >> weight->shift])
                                       : w[j - 1];
        }
        Each([&](int, int j, int i) CIPHERMAX_LAMBDA { a.Accumulate(sums[i], A::Get(step + i * kLanes), w[j]); });
      }
      Store(a, outs, at, sums);
    }
  }

  CIPHERMAX_INLINE static void AddPairs(const A& a, Sums& sums, const PairSum& sum, long at, long in_key,
                                        int capacity) {
    int room = capacity;
    const auto load = [at](const u64* limb, int j) CIPHERMAX_LAMBDA {
      if (j == 0) FetchAhead(limb + at);
      return A::Load(limb + at + j * kLanes);
    };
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
      Each([&](int poly, int j, int i)
               CIPHERMAX_LAMBDA { a.Accumulate(sums[i], load(term->a.polys[poly], j), scalar); });
    }
    for (const DigitTerm* term = sum.digits.first; term != sum.digits.end; term++) {
      MakeRoom(a, sums, room, capacity);
      CIPHERMAX_UNROLL
      for (int j = 0; j < kVectors; j++) {
        const auto x = load(term->digit, j);
        a.Accumulate(sums[j], x, A::Load(term->key.polys[0] + in_key + j * kLanes));
        a.Accumulate(sums[kVectors + j], x, A::Load(term->key.polys[1] + in_key + j * kLanes));
      }
    }
  }

  CIPHERMAX_INLINE static void Add(const A& a, Sums& sums, const LimbStep& step, long at, long in_key, int& room,
                                   int capacity) {
    const std::uint16_t* blocks = step.permutation.blocks + (at >> 3);
    typename A::Route routes[kVectors];
    CIPHERMAX_UNROLL
    for (int j = 0; j < kVectors; j++) {
      const unsigned source = blocks[j * kLanes / 8];
      const long inside = (kWords < 8 ? at & 7 : 0) + j * kLanes % 8;
      routes[j] = A::RouteOf(source & ~7U, step.permutation.patterns + source % 8 * 8L + inside);
    }
    // Blocks come in an order that no hardware would foresee.
    const auto gather = [&](const u64* limb, int j) CIPHERMAX_LAMBDA {
      if (kLanes > 1 && j * kLanes % 8 == 0) __builtin_prefetch(limb + blocks[(kSwitchHeadStart + j * kLanes) / 8]);
      return A::Gather(limb, routes[j]);
    };
    CIPHERMAX_UNROLL
    for (int poly = 0; poly < 2; poly++) {
      if (step.passed[poly] == nullptr) continue;
      MakeRoom(a, sums, room, capacity);
      CIPHERMAX_UNROLL
      for (int j = 0; j < kVectors; j++) A::Include(sums[poly * kVectors + j], gather(step.passed[poly], j));
    }
    for (long digit = 0; digit < step.digit_count; digit++) {
      MakeRoom(a, sums, room, capacity);
      const u64* key[2]{step.key[digit].polys[0] + in_key, step.key[digit].polys[1] + in_key};
      CIPHERMAX_UNROLL
      for (int j = 0; j < kVectors; j++) {
        const auto x = gather(step.digits[digit], j);
        a.Accumulate(sums[j], x, A::Load(key[0] + j * kLanes));
        a.Accumulate(sums[kVectors + j], x, A::Load(key[1] + j * kLanes));
      }
    }
  }
};

}  // namespace ciphermax
