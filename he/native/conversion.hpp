// The constants of basis conversion and of automorphisms, for any back end.
#pragma once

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

// Carries a number from the source primes, of product Q, to the target primes, as `Reciprocal` describes.
struct Conversion {
  std::vector<int> sources, targets;
  std::vector<u64> source_factors;  // (Q / q_i)^-1 mod q_i
  std::vector<Reciprocal> reciprocals;
  std::vector<std::vector<u64>> weights;  // For each target: Q / q_i for each source, then −Q.
  std::vector<u64> inverses;              // When dividing, Q^-1 at each target; the weights then carry −Q^-1.

  Conversion(const RingSpec& ring, std::vector<int> from, std::vector<int> to, bool dividing)
      : sources(std::move(from)), targets(std::move(to)) {
    for (const int source : sources) {
      const u64 q = ring.primes[source];
      source_factors.push_back(InvMod(ProductMod(ring, sources, q, source), q));
      reciprocals.push_back(Reciprocal::Of(q));
    }
    for (const int target : targets) {
      const u64 q = ring.primes[target], whole = ProductMod(ring, sources, q);
      inverses.push_back(dividing ? InvMod(whole, q) : 0);
      const u64 factor = dividing ? NegMod(inverses.back(), q) : 1;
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
  std::vector<u64> powers(ring.degree());
  u64 power = 1;
  for (u32 i = 0; i < powers.size(); i++, power = MulMod(power, root, q)) {
    powers[ReverseBits(i, ring.log_degree)] = power;
  }
  return powers;
}

}  // namespace ciphermax
