// The free stretches of the pool. Each call takes logarithmic time in their number.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "driver.hpp"

namespace ciphermax::gpu {

class Gaps {
 public:
  // Frees a stretch, and joins it to its neighbours. Slabs lie far apart, so no gap spans two.
  void Add(u64 address, Size words);
  // The stretch must be free.
  void Take(u64 address, Size words);

  // The start of a low gap that is large enough: the lowest, but for those that are less than twice too large.
  std::optional<u64> Low(Size words) const;
  // The place at the top of the smallest gap that is large enough.
  std::optional<u64> Tight(Size words) const;

 private:
  using ByAddress = std::map<u64, Size>;

  void Insert(u64 address, Size words);
  void Erase(ByAddress::iterator gap);

  ByAddress by_address_;
  std::set<std::pair<Size, u64>> by_size_;
  std::array<std::set<u64>, kSlabShift + 1> by_bit_length_;
};

}  // namespace ciphermax::gpu
