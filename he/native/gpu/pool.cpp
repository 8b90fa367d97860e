#include "pool.hpp"

#include <algorithm>
#include <limits>

namespace ciphermax::gpu {
namespace {

// Blocks start on 256-byte lines, so that accesses coalesce.
constexpr Size kLineWords = 32;
// In calls of `Place`: about two operations, and about three bootstraps.
constexpr double kOperationAge = 16, kStaleAge = 2048;
// How many stretches to weigh for each kind of block, so that an eviction costs the same in a pool of any size.
constexpr Size kCandidates = 16;
constexpr double kNever = std::numeric_limits<double>::infinity();

u64 StartOf(Size slab) { return u64{slab} << kSlabShift; }

std::string Mebibytes(Size words) { return std::to_string((words * sizeof(u64) + (1 << 20) - 1) >> 20) + " MiB"; }

Failure NoRoom(const std::string& need) {
  return {"OUT_OF_MEMORY", need + ". Raise CIPHERMAX_DEVICE_MEMORY, or use a device with more memory."};
}

}  // namespace

Block::Block(Pool& pool, Size words, Life life)
    : pool_(pool),
      words_(words),
      room_((words + kLineWords - 1) / kLineWords * kLineWords),
      in_arena_(life == Life::kPassing && pool.noting()) {
  if (room_ <= pool.slab_words_) return;
  throw NoRoom("A buffer of " + Mebibytes(words) + " is larger than the " + Mebibytes(pool.slab_words_) +
               " that the device can give in one piece");
}

Block::~Block() {
  if (identity_) *identity_ = nullptr;
  if (address_ != kNowhere) pool_.Remove(*this);
}

u64 Block::address() const { return pool_.origins_[SlabOf(address_)] + (address_ - StartOf(SlabOf(address_))); }

Pool::Pool(Stream& stream, Size slab_words, Size most_slabs)
    : stream_(stream), slab_words_(slab_words), most_slabs_(most_slabs), next_slab_words_(slab_words) {}

void Pool::Place(const Blocks& read, const Blocks& written, Origin origin) {
  clock_++;
  if (ArenaIsBusy()) arena_->last_use_ = clock_;
  for (Block* block : written) block->computed_ = origin == Origin::kComputed;
  Blocks blocks;
  Size needed = 0;
  for (const Blocks* list : {&read, &written}) {
    for (Block* block : *list) {
      if (std::exchange(block->last_use_, clock_) == clock_ || PlaceInArena(*block)) continue;
      blocks.push_back(block);
      needed += block->room_;
    }
  }
  std::stable_sort(blocks.begin(), blocks.end(), [](Block* a, Block* b) { return a->room_ > b->room_; });
  const bool possible = needed <= most_slabs_ * slab_words_;
  bool placed = possible && PlaceAll(blocks);
  if (possible && !placed) {
    // The launch's own operands split the free room. They fit best into empty slabs, largest first.
    for (Size slab = 0; slab < slabs_.size(); slab++) Evict(StartOf(slab), StartOf(slab + 1));
    placed = PlaceAll(blocks);
  }
  if (!placed && refusals_ > 0) {
    throw Failure("OUT_OF_MEMORY", "One operation needs " + Mebibytes(needed) + ", and the driver gave only " +
                                       Mebibytes(held_words_) + ". Stop other programs that use the device.");
  }
  if (!placed) {
    throw NoRoom("One operation needs " + Mebibytes(needed) + ", which does not fit the device's pool of " +
                 Mebibytes(most_slabs_ * slab_words_));
  }
  for (Block* block : written) block->copy_.reset();
  for (Block* block : blocks) Requeue(*block);
  for (Block* block : read) Note(*block, false);
  for (Block* block : written) Note(*block, true);
}

bool Pool::PlaceAll(const Blocks& blocks) {
  for (Block* block : blocks) {
    if (block->address_ != Block::kNowhere) continue;
    std::optional<u64> address = FindGap(*block);
    if (!address && Grow(block->room_)) address = FindGap(*block);
    if (!address) address = MakeRoom(block->room_);
    if (!address) return false;
    slabs_[*address >> kSlabShift].blocks.emplace(*address, block);
    gaps_.Take(*address, block->room_);
    block->address_ = *address;
    Requeue(*block);
    used_words_ += block->room_;
    if (block->copy_) stream_.Upload(block->address(), block->copy_);
  }
  return true;
}

// Keys and diagonals stay long, so they pack from the bottom, and split no room that a stack will need. What is
// computed takes the top of the smallest gap that is large enough.
std::optional<u64> Pool::FindGap(const Block& block) const {
  return block.computed_ ? gaps_.Tight(block.room_) : gaps_.Low(block.room_);
}

void Pool::Requeue(Block& block) {
  std::list<Block*>& line = lines_[block.computed_ ? 2 : block.copy_ ? 0 : 1];
  if (block.line_ == nullptr) {
    block.place_in_line_ = line.insert(line.end(), &block);
  } else {
    line.splice(line.end(), *block.line_, block.place_in_line_);
  }
  block.line_ = &line;
}

bool Pool::Grow(Size room) {
  while (slabs_.size() < most_slabs_ && next_slab_words_ >= room) {
    if (const std::optional<u64> origin = stream_.AddSlab(next_slab_words_)) {
      origins_.push_back(*origin);
      gaps_.Add(StartOf(slabs_.size()), next_slab_words_);
      slabs_.push_back({next_slab_words_, {}});
      held_words_ += next_slab_words_;
      return true;
    }
    refusals_++;
    // The last try is for just this block.
    const Size half = next_slab_words_ / 2 / kLineWords * kLineWords;
    next_slab_words_ = next_slab_words_ > room ? std::max(half, room) : half;
  }
  return false;
}

// Bootstraps go through their keys in a cycle, where evicting the longest unused one would miss every time. Preferring
// blocks that already have a copy streams the same few keys and leaves the others in place. Age only tells over
// several bootstraps, so that the keys of a client who has left do give way.
double Pool::EvictionCost(const Block& block) const {
  if (block.last_use_ == clock_) return kNever;
  const auto age = static_cast<double>(clock_ - block.last_use_);
  const double recency = kOperationAge / age + kStaleAge / (kStaleAge + age);
  return static_cast<double>(block.room_) * recency * (block.computed_ ? 1024 : block.copy_ ? 1 : 2);
}

// The start of `room` words that take in the gap below a block, as far as the slab's end allows.
u64 Pool::StretchAround(const Block& block, Size room) const {
  const Size slab = SlabOf(block.address_);
  const auto& [words, blocks] = slabs_[slab];
  const auto at = blocks.find(block.address_);
  const u64 from = at == blocks.begin() ? StartOf(slab) : std::prev(at)->first + std::prev(at)->second->room_;
  if (from + room <= StartOf(slab) + words) return from;
  // The stretch moves down, to the start of the block that it then cuts.
  const u64 lower = StartOf(slab) + words - room;
  const auto above = blocks.upper_bound(lower);
  if (above == blocks.begin()) return lower;
  const Block& below = *std::prev(above)->second;
  return below.address_ + below.room_ > lower ? below.address_ : lower;
}

// Empties the stretch that is cheapest to evict, of those around the blocks of each kind that are longest unused.
std::optional<u64> Pool::MakeRoom(Size room) {
  std::optional<u64> best;
  double best_cost = kNever;
  for (const std::list<Block*>& line : lines_) {
    Size weighed = 0;
    for (auto block = line.begin(); block != line.end() && (weighed < kCandidates || !best); ++block, weighed++) {
      const auto& [words, blocks] = slabs_[SlabOf((*block)->address_)];
      if (words < room) continue;
      const u64 from = StretchAround(**block, room);
      double cost = 0;
      for (auto next = blocks.lower_bound(from); next != blocks.end() && next->first < from + room && cost < best_cost;
           ++next) {
        cost += EvictionCost(*next->second);
      }
      if (cost < best_cost) {
        best = from;
        best_cost = cost;
      }
    }
  }
  if (best) Evict(*best, *best + room);
  return best;
}

void Pool::Evict(u64 from, u64 to) {
  auto& blocks = slabs_[from >> kSlabShift].blocks;
  for (auto next = blocks.lower_bound(from); next != blocks.end() && next->first < to;) {
    Block& block = *(next++)->second;
    const bool is_arena = &block == arena_.get();
    if (is_arena && ArenaIsBusy()) continue;
    if (!block.copy_ && !is_arena) {
      auto copy = std::make_shared<Words>(block.words_);
      stream_.Download(block.address(), block.words_, copy->data());
      block.copy_ = std::move(copy);
    }
    Remove(block);
  }
}

void Pool::Remove(Block& block) {
  if (block.in_arena_) {
    arena_gaps_.Add(block.address_ - arena_->address_, block.room_);
    arena_blocks_--;
    return;
  }
  slabs_[block.address_ >> kSlabShift].blocks.erase(block.address_);
  gaps_.Add(block.address_, block.room_);
  std::exchange(block.line_, nullptr)->erase(block.place_in_line_);
  block.address_ = Block::kNowhere;
  used_words_ -= block.room_;
}

}  // namespace ciphermax::gpu
