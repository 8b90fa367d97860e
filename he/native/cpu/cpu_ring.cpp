#include "cpu_ring.hpp"

#include <algorithm>

#include "dispatch.hpp"

namespace ciphermax {

CpuRing::CpuRing(const RingSpec& ring, const std::string& path, int thread_count)
    : spec(ring), pool(ring.degree()), threads(thread_count), make_key_tile(KeyTilesFor(path)), fields_(ring.size()) {
  threads.For(ring.size(), [&](int i) { fields_[i].emplace(ring, ring.primes[i], path, pool); });
}

u64* CpuRing::Adopt(Buffer& buffer, int item, int poly, int position, LimbPool::Limb limb) {
  auto& own = static_cast<CpuBuffer&>(buffer);
  const std::size_t index = buffer.shape.LimbIndex(item, poly, position);
  own.full_limbs[index] = std::move(limb);
  return own.limbs[index] = own.full_limbs[index].get();
}

Terms CpuRing::TermsOf(const ProductSum& sum, const Shape& shape, int item, int poly, int position) const {
  const int width = shape.width(), prime = shape.PrimeAt(position, spec);
  Terms terms;
  for (const int end = item + sum.count / shape.count; item < end; item++) {
    for (const auto& [a, b] : sum.products) {
      for (int i = std::max(0, poly + 1 - b->shape.polys); i <= std::min(poly, a->shape.polys - 1); i++) {
        terms.Add(LimbOf(*a, item, i, prime), LimbOf(*b, item, poly - i, prime), ShiftOf(*b));
      }
    }
    for (std::size_t t = 0; t < sum.terms.size(); t++) {
      if (poly >= sum.terms[t]->shape.polys) continue;
      terms.Add(LimbOf(*sum.terms[t], item, poly, prime), sum.scalars[t * width + position]);
    }
  }
  if (poly == 0) terms.constant = sum.scalars[sum.terms.size() * width + position];
  return terms;
}

const PreparedConversion& CpuRing::ConversionOf(const ConversionName& name) {
  if (const auto found = conversions_.find(name); found != conversions_.end()) return found->second;
  return conversions_.try_emplace(name, Conversion(spec, name), fields_).first->second;
}

Permutation CpuRing::PermutationOf(u32 galois) {
  auto& [blocks, patterns] = automorphisms_[galois];
  if (blocks.empty()) {
    const std::vector<u32> sources = AutomorphismSources(spec, galois);
    patterns.resize(64);
    for (std::size_t i = 0; i < sources.size(); i++) {
      const auto first = static_cast<std::uint16_t>(sources[i]);
      if (i % 8 == 0)
        blocks.push_back({static_cast<std::uint16_t>(first & ~7), static_cast<std::uint16_t>(first % 8 * 8)});
      patterns[blocks.back().pattern + i % 8] = sources[i] % 8;
    }
    blocks.resize(blocks.size() + kSwitchHeadStart / 8);
  }
  return {blocks.data(), patterns.data()};
}

}  // namespace ciphermax
