// Device memory: a few slabs, taken from the driver as they are needed and cut into blocks. The queue runs in order,
// so a freed block can be reused at once, however far the host is ahead. When the slabs are full, blocks move to the
// host and come back when a launch needs them. Other programs may hold part of the device, so the pool makes do with
// smaller slabs once the driver has refused one.
#pragma once

#include <list>

#include "gaps.hpp"
#include "stream.hpp"

namespace ciphermax::gpu {

class Pool;

// It takes room on the device when it is first placed.
class Block {
 public:
  // Under a recording, a passing block lies in the arena.
  enum class Life { kPassing, kLasting };
  Block(Pool& pool, Size words, Life life = Life::kPassing);
  ~Block();
  Block(const Block&) = delete;
  Block& operator=(const Block&) = delete;

  // As the driver has it. It holds from one `Place` that names this block to the next one that does not.
  u64 address() const;

 private:
  friend class Pool;
  static constexpr u64 kNowhere = ~u64{0};

  Pool& pool_;
  const Size words_, room_;
  u64 address_ = kNowhere;  // As OpenCL has it.
  Size last_use_ = 0;
  bool computed_ = false;
  bool in_arena_;
  std::shared_ptr<Block*> identity_;   // For footprints, which may outlive it.
  std::list<Block*>* line_ = nullptr;  // Where it waits to be evicted, while it is on the device.
  std::list<Block*>::iterator place_in_line_;
  std::shared_ptr<const Words> copy_;  // Kept after an eviction, so that a key leaves the device only once.
};

using Blocks = std::vector<Block*>;

// Where recorded launches expect the blocks that they use, the arena among them.
struct Footing {
  u64 address;
  bool written;
};
using Footprint = std::map<std::shared_ptr<Block*>, Footing>;

class Pool {
 public:
  Pool(Stream& stream, Size slab_words, Size most_slabs);

  // Keys and diagonals are given by the host, and are evicted long before anything that was computed.
  enum class Origin { kGiven, kComputed };
  // Puts all of these blocks on the device at once.
  void Place(const Blocks& read, const Blocks& written = {}, Origin origin = Origin::kComputed);

  // Until the end, but for pauses, new blocks lie in the arena, and the places of all others are noted.
  void StartNoting(Size arena_words);
  void PauseNoting(bool paused) { paused_ = paused; }
  // Nothing if a block did not fit the arena, or has moved.
  std::optional<Footprint> EndNoting();
  // False if a block is no longer where it was. Otherwise it counts as a `Place` of them all.
  bool Revisit(const Footprint& footprint);
  Size clock() const { return clock_; }

  Size bytes_in_use() const { return used_words_ * sizeof(u64); }
  Size bytes_held() const { return held_words_ * sizeof(u64); }
  Size refusals() const { return refusals_; }

 private:
  friend class Block;
  struct Slab {
    Size words;
    std::map<u64, Block*> blocks;
  };

  bool noting() const { return footprint_ && !paused_; }
  bool ArenaIsBusy() const { return footprint_ || arena_blocks_ > 0; }
  bool PlaceInArena(Block& block);
  void Note(Block& block, bool written);
  static bool Holds(const Footprint& footprint);
  bool PlaceAll(const Blocks& blocks);
  std::optional<u64> FindGap(const Block& block) const;
  bool Grow(Size room);
  void Requeue(Block& block);
  std::optional<u64> MakeRoom(Size room);
  u64 StretchAround(const Block& block, Size room) const;
  double EvictionCost(const Block& block) const;
  void Evict(u64 from, u64 to);
  void Remove(Block& block);

  Stream& stream_;
  const Size slab_words_, most_slabs_;
  std::vector<Slab> slabs_;
  std::vector<u64> origins_;  // The driver's address of each.
  Gaps gaps_;
  // The blocks on the device, longest unused first: given ones with a copy, those without, and computed ones.
  std::array<std::list<Block*>, 3> lines_;
  Size next_slab_words_;  // Halved at each refusal.
  Size held_words_ = 0, refusals_ = 0, used_words_ = 0, clock_ = 0;

  std::optional<Footprint> footprint_;
  bool paused_ = false;
  // One block, which holds the temporaries of every recording. Between them it has no contents to keep.
  std::unique_ptr<Block> arena_;
  Gaps arena_gaps_;  // From its start.
  Size arena_blocks_ = 0;
};

}  // namespace ciphermax::gpu
