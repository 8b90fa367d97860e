// The constants of basis conversion and of automorphisms, for any back end.
#pragma once

#include <algorithm>
#include <tuple>
#include <vector>

#include "backend.hpp"

namespace ciphermax {

// The product of the primes at `indices`, but for the one at index `without`, modulo q.
inline u64 ProductMod(const RingSpec& ring, const std::vector<int>& indices, u64 q, int without = -1) {
  u64 product = 1;
  for (const int index : indices) {
    if (index != without) product = MulMod(product, ring.primes[index], q);
  }
  return product;
}

// The primes at positions [from, to) of a shape.
inline std::vector<int> PrimesOf(const Shape& shape, int from, int to, const RingSpec& ring) {
  std::vector<int> primes;
  for (int position = from; position < to; position++) primes.push_back(shape.PrimeAt(position, ring));
  return primes;
}

struct ConversionName {
  std::vector<int> sources, targets;
  bool dividing;
  int special;  // How many of the last sources are special primes, when dividing.

  bool operator<(const ConversionName& other) const {
    return std::tie(sources, targets, dividing, special) <
           std::tie(other.sources, other.targets, other.dividing, other.special);
  }
};

// The special primes and the primes of a rescaling go in one conversion.
inline ConversionName DivisionOf(int limbs, int special, int kept, const RingSpec& ring) {
  const Shape used{1, 1, limbs, special, 0};
  return {PrimesOf(used, kept, used.width(), ring), PrimesOf(used, 0, kept, ring), true, special};
}

inline ConversionName RaisingOf(const Shape& out, const RingSpec& ring) {
  return {{0}, PrimesOf(out, 0, out.limbs, ring), false, 0};
}

// From each run of `size` limbs to the shape's other primes.
inline std::vector<ConversionName> DigitConversions(const Shape& shape, int size, const RingSpec& ring) {
  std::vector<ConversionName> names;
  for (int first = 0; first < shape.limbs; first += size) {
    const int end = std::min(first + size, shape.limbs);
    std::vector<int> others = PrimesOf(shape, 0, shape.width(), ring);
    others.erase(others.begin() + first, others.begin() + end);
    names.push_back({PrimesOf(shape, first, end, ring), others, false, 0});
  }
  return names;
}

// Carries a number from the source primes, of product S, to the target primes, as `Reciprocal` describes. A division
// then ends with (converted + dividend) · inverse at each target, where the dividend is already over P.
struct Conversion : ConversionName {
  std::vector<u64> source_factors;  // (S / q_i)^-1 mod q_i, times P where the source is over P.
  std::vector<Reciprocal> reciprocals;
  std::vector<std::vector<u64>> weights;  // For each target: S / q_i for each source, then −S. Over −P, when dividing.
  std::vector<u64> inverses;              // P / S

  Conversion(const RingSpec& ring, const ConversionName& name) : ConversionName(name) {
    const std::vector<int> specials(sources.end() - special, sources.end());
    for (const int source : sources) {
      const u64 q = ring.primes[source], p = ProductMod(ring, specials, q);
      source_factors.push_back(MulMod(InvMod(ProductMod(ring, sources, q, source), q), p == 0 ? 1 : p, q));
      reciprocals.push_back(Reciprocal::Of(q));
    }
    for (const int target : targets) {
      const u64 q = ring.primes[target], whole = ProductMod(ring, sources, q), p = ProductMod(ring, specials, q);
      inverses.push_back(dividing ? MulMod(InvMod(whole, q), p, q) : 0);
      const u64 factor = dividing ? NegMod(InvMod(p, q), q) : 1;
      std::vector<u64>& row = weights.emplace_back();
      for (const int source : sources) row.push_back(MulMod(ProductMod(ring, sources, q, source), factor, q));
      row.push_back(MulMod(NegMod(whole, q), factor, q));
    }
  }
};

// In NTT form, X → X^galois moves word sources[i] to place i.
inline std::vector<u32> AutomorphismSources(const RingSpec& ring, u32 galois) {
  std::vector<u32> sources(ring.degree());
  for (u32 i = 0; i < sources.size(); i++) {
    const u32 exponent = ((2 * ReverseBits(i, ring.log_degree) + 1) * galois) & (2 * ring.degree() - 1);
    sources[i] = ReverseBits(exponent >> 1, ring.log_degree);
  }
  return sources;
}

// Powers of `root` in bit-reversed order.
inline std::vector<u64> RootPowers(const RingSpec& ring, u64 root, u64 q) {
  // In this order, each half is the one before it times one power. Unlike a chain of products, those run side by side.
  std::vector<u64> powers(ring.degree(), 1);
  for (std::size_t half = 1; half < powers.size(); half *= 2) {
    const u64 factor = PowMod(root, powers.size() / 2 / half, q), quotient = ShoupQuotient(factor, q, 64);
    for (std::size_t i = 0; i < half; i++) {
      const u64 product = powers[i] * factor - static_cast<u64>(static_cast<u128>(powers[i]) * quotient >> 64) * q;
      powers[half + i] = std::min(product, product - q);
    }
  }
  return powers;
}

}  // namespace ciphermax
