// Memory for limbs. All have one size, so a free list never fragments, and the last one freed is still in the cache.
#pragma once

#include <cstddef>
#include <memory>
#include <mutex>
#include <vector>

#include "kernels.hpp"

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
  // Counts memory that lies elsewhere.
  void Charge(std::size_t bytes);
  void Uncharge(std::size_t bytes);
  double bytes_in_use() const { return static_cast<double>(in_use_); }
  double peak_bytes() const { return static_cast<double>(peak_); }

 private:
  void Give(u64* limb);
  void Grow();

  const std::size_t limb_bytes_;
  std::mutex mutex_;
  std::vector<void*> slabs_;
  std::vector<u64*> free_;
  std::size_t in_use_ = 0, peak_ = 0;
};

}  // namespace ciphermax
