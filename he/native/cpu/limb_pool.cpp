#include "limb_pool.hpp"

#include <sys/mman.h>

#include <algorithm>
#include <new>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size)
#define ASAN_UNPOISON_MEMORY_REGION(address, size)
#endif

namespace ciphermax {
namespace {

constexpr std::size_t kHugePage = std::size_t{2} << 20;
constexpr std::size_t kSlabBytes = std::size_t{32} << 20;
// An odd number of cache lines between limbs keeps the same tile of many limbs out of the same cache sets.
constexpr std::size_t kSkewBytes = std::size_t{37} * 64;

__attribute__((no_sanitize_address)) void Touch(volatile char* byte) { *byte = 0; }

}  // namespace

LimbPool::LimbPool(int words) : limb_bytes_(words * sizeof(u64)) {}

LimbPool::~LimbPool() {
  for (void* slab : slabs_) {
    ASAN_UNPOISON_MEMORY_REGION(slab, kSlabBytes + kHugePage);
    munmap(slab, kSlabBytes + kHugePage);
  }
}

char* LimbPool::Grow() {
  const std::size_t stride = limb_bytes_ + kSkewBytes, count = kSlabBytes / stride;
  // Give runs in destructors, so it must never need to allocate.
  free_.reserve((slabs_.size() + 1) * count);
  std::size_t space = kSlabBytes + kHugePage;
  void* start = mmap(nullptr, space, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (start == MAP_FAILED) throw std::bad_alloc();
  slabs_.push_back(start);
  ASAN_POISON_MEMORY_REGION(start, space);
  std::align(kHugePage, kSlabBytes, start, space);
#ifdef MADV_HUGEPAGE
  madvise(start, kSlabBytes, MADV_HUGEPAGE);
#endif
  // Below the limbs that were freed, which are warmer.
  free_.insert(free_.begin(), count, nullptr);
  for (std::size_t i = 0; i < count; i++) free_[count - 1 - i] = static_cast<u64*>(start) + i * (stride / sizeof(u64));
  return static_cast<char*>(start);
}

void LimbPool::Prepare(std::size_t count, ThreadPool& threads) {
  // A small ring would seldom fill its slab.
  if (threads.size() == 1 || limb_bytes_ < kHugePage / 4) return;
  const std::lock_guard lock(mutex_);
  while (free_.size() < count) {
    char* slab = Grow();
    threads.For(kSlabBytes / kHugePage, [slab](int page) { Touch(slab + page * kHugePage); });
  }
}

LimbPool::Limb LimbPool::Take() {
  const std::lock_guard lock(mutex_);
  if (free_.empty()) Grow();
  u64* limb = free_.back();
  free_.pop_back();
  in_use_ += limb_bytes_;
  peak_ = std::max(peak_, in_use_);
  ASAN_UNPOISON_MEMORY_REGION(limb, limb_bytes_);
  return Limb(limb, Return{this});
}

std::vector<LimbPool::Limb> LimbPool::Take(std::size_t count) {
  std::vector<Limb> limbs;
  limbs.reserve(count);
  while (limbs.size() < count) limbs.push_back(Take());
  return limbs;
}

void LimbPool::Charge(std::size_t bytes) {
  const std::lock_guard lock(mutex_);
  in_use_ += bytes;
  peak_ = std::max(peak_, in_use_);
}

void LimbPool::Uncharge(std::size_t bytes) {
  const std::lock_guard lock(mutex_);
  in_use_ -= bytes;
}

void LimbPool::Give(u64* limb) {
  const std::lock_guard lock(mutex_);
  ASAN_POISON_MEMORY_REGION(limb, limb_bytes_);
  free_.push_back(limb);
  in_use_ -= limb_bytes_;
}

}  // namespace ciphermax
