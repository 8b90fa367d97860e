#include "gaps.hpp"

#include <algorithm>

namespace ciphermax::gpu {

void Gaps::Insert(u64 address, Size words) {
  if (words == 0) return;
  by_address_.emplace(address, words);
  by_size_.emplace(words, address);
  by_bit_length_[BitLength(words)].insert(address);
}

void Gaps::Erase(ByAddress::iterator gap) {
  const auto [address, words] = *gap;
  by_address_.erase(gap);
  by_size_.erase({words, address});
  by_bit_length_[BitLength(words)].erase(address);
}

void Gaps::Add(u64 address, Size words) {
  u64 end = address + words;
  if (const auto above = by_address_.find(end); above != by_address_.end()) {
    end += above->second;
    Erase(above);
  }
  if (const auto above = by_address_.lower_bound(address); above != by_address_.begin()) {
    const auto below = std::prev(above);
    if (below->first + below->second == address) {
      address = below->first;
      Erase(below);
    }
  }
  Insert(address, end - address);
}

void Gaps::Take(u64 address, Size words) {
  const auto gap = std::prev(by_address_.upper_bound(address));
  const u64 start = gap->first, end = start + gap->second;
  Erase(gap);
  Insert(start, address - start);
  Insert(address + words, end - address - words);
}

std::optional<u64> Gaps::Low(Size words) const {
  const auto smallest = by_size_.lower_bound({words, 0});
  if (smallest == by_size_.end()) return std::nullopt;
  u64 lowest = smallest->second;
  for (Size bits = BitLength(words - 1) + 1; bits < by_bit_length_.size(); bits++) {
    if (!by_bit_length_[bits].empty()) lowest = std::min(lowest, *by_bit_length_[bits].begin());
  }
  return lowest;
}

std::optional<u64> Gaps::Tight(Size words) const {
  const auto smallest = by_size_.lower_bound({words, 0});
  if (smallest == by_size_.end()) return std::nullopt;
  return smallest->second + smallest->first - words;
}

}  // namespace ciphermax::gpu
