// Memory for limbs. All have one size, so a free list never fragments, and the last one freed is still in the cache.
#pragma once

#include <cstddef>
#include <memory>
#include <mutex>
#include <vector>

#include "kernels.hpp"
#include "thread_pool.hpp"

namespace ciphermax {

class LimbPool {
 public:
  struct Return {
    LimbPool* pool;
    void operator()(u64* limb) const { pool->Give(limb); }
  };
  using Limb = std::unique_ptr<u64[], Return>;

  explicit LimbPool(int words);
  ~LimbPool();
  LimbPool(const LimbPool&) = delete;
  LimbPool& operator=(const LimbPool&) = delete;

  Limb Take();
  std::vector<Limb> Take(std::size_t count);
  // Grows until so many limbs are free, and touches the new pages on all threads. In a virtual machine the first touch
  // can take seconds a gigabyte, and two threads that meet in one huge page both pay for it.
  void Prepare(std::size_t count, ThreadPool& threads);
  // Counts memory that lies elsewhere.
  void Charge(std::size_t bytes);
  void Uncharge(std::size_t bytes);
  double bytes_in_use() const { return static_cast<double>(in_use_); }
  double peak_bytes() const { return static_cast<double>(peak_); }

 private:
  void Give(u64* limb);
  char* Grow();

  const std::size_t limb_bytes_;
  std::mutex mutex_;
  std::vector<void*> slabs_;
  std::vector<u64*> free_;
  std::size_t in_use_ = 0, peak_ = 0;
};

}  // namespace ciphermax
