// Words that many launches read, such as the weights of a basis conversion. They go to the device once, and share pages
// so that they split no room in the pool.
#pragma once

#include "pool.hpp"

namespace ciphermax::gpu {

struct Constant {
  Block* block;
  Size offset;

  u64 address() const { return block->address() + offset; }
};

class Constants {
 public:
  Constants(Pool& pool, Stream& stream) : pool_(pool), stream_(stream) {}

  Constant Of(const Words& words) {
    const auto known = placed_.find(words);
    if (known != placed_.end()) return known->second;
    if (pages_.empty() || filled_ + words.size() > kPageWords) {
      pages_.push_back(std::make_unique<Block>(pool_, std::max(kPageWords, words.size()), Block::Life::kLasting));
      filled_ = 0;
    }
    const Constant constant{pages_.back().get(), filled_};
    pool_.Place({}, {constant.block}, Pool::Origin::kGiven);
    stream_.Supply(constant.address(), std::make_shared<const Words>(words));
    filled_ += words.size();
    return placed_.emplace(words, constant).first->second;
  }

 private:
  static constexpr Size kPageWords = Size{1} << 15;

  Pool& pool_;
  Stream& stream_;
  std::vector<std::unique_ptr<Block>> pages_;
  Size filled_ = 0;
  std::map<Words, Constant> placed_;
};

}  // namespace ciphermax::gpu
