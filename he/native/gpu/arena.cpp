// The pool's part in a recording. Recorded launches have fixed addresses: their temporaries lie in the arena, and a
// footprint says where all else must still be.
#include <algorithm>

#include "pool.hpp"

namespace ciphermax::gpu {

void Pool::StartNoting(Size arena_words) {
  if (ArenaIsBusy()) throw std::invalid_argument("Invalid call to the addon: a recording or its buffers still live.");
  if (!arena_) {
    arena_ = std::make_unique<Block>(*this, arena_words);
    arena_gaps_.Add(0, arena_->room_);
  }
  Place({}, {arena_.get()});
  footprint_.emplace();
  paused_ = false;
  Note(*arena_, true);
}

std::optional<Footprint> Pool::EndNoting() {
  std::optional<Footprint> footprint = std::exchange(footprint_, std::nullopt);
  return footprint && Holds(*footprint) ? std::move(footprint) : std::nullopt;
}

// False for an ordinary block, and for one that the arena has no room for, which becomes one.
bool Pool::PlaceInArena(Block& block) {
  if (!block.in_arena_ || block.address_ != Block::kNowhere) return block.in_arena_;
  const std::optional<u64> offset = footprint_ ? arena_gaps_.Tight(block.room_) : std::nullopt;
  if (!offset) {
    footprint_.reset();
    block.in_arena_ = false;
    return false;
  }
  arena_gaps_.Take(*offset, block.room_);
  block.address_ = arena_->address_ + *offset;
  arena_blocks_++;
  return true;
}

void Pool::Note(Block& block, bool written) {
  if (!noting() || block.in_arena_) return;
  if (!block.identity_) block.identity_ = std::make_shared<Block*>(&block);
  Footing& footing = footprint_->try_emplace(block.identity_, Footing{block.address_, false}).first->second;
  footing.written |= written;
  if (footing.address != block.address_) footprint_.reset();
}

bool Pool::Holds(const Footprint& footprint) {
  return std::all_of(footprint.begin(), footprint.end(), [](const auto& entry) {
    const Block* block = *entry.first;
    return block != nullptr && block->address_ == entry.second.address;
  });
}

bool Pool::Revisit(const Footprint& footprint) {
  if (ArenaIsBusy() || !Holds(footprint)) return false;
  clock_++;
  for (const auto& [identity, footing] : footprint) {
    Block& block = **identity;
    block.last_use_ = clock_;
    if (footing.written) block.copy_.reset();
    Requeue(block);
  }
  return true;
}

}  // namespace ciphermax::gpu
