// One prime, with its tables and the kernels chosen for it.
#pragma once

#include <string>
#include <vector>

#include "../backend.hpp"
#include "kernels.hpp"
#include "limb_pool.hpp"

namespace ciphermax {

inline double Centered(u64 w, u64 q) {
  // Without a branch, which would be mispredicted for every second twiddle.
  return static_cast<double>(static_cast<std::int64_t>(w - q * static_cast<u64>(w > q / 2)));
}

class Field {
 public:
  Field(const RingSpec& ring, u64 q, const std::string& path, LimbPool& pool);

  u64 q() const { return prime_.q; }
  int bits() const { return prime_.bits; }
  const Kernels& kernels() const { return *kernels_; }
  const Prime& prime() const { return prime_; }
  Factor FactorOf(u64 w) const;

  void ForwardNtt(u64* limb, const Upcoming& upcoming = {}) const {
    kernels_->forward_ntt(limb, prime_, false, upcoming);
  }
  // Of a polynomial in X^(N / words). In bit-reversed order, its twiddles are the first of the whole table.
  void ShortForwardNtt(u64* limb, int words) const {
    Prime shorter = prime_;
    shorter.log_degree = BitLength(words) - 1;
    kernels_->forward_ntt(limb, shorter, false, {});
  }
  // Only the `transformed` of a dot product can read the result.
  void LazyForwardNtt(u64* limb, const Upcoming& upcoming) const {
    kernels_->forward_ntt(limb, prime_, true, upcoming);
  }
  void InverseNtt(u64* out, const u64* in, u64 factor, const Upcoming& upcoming = {}) const;
  // The prime as the kernels for `bits` bits want it, if those are wider than its own.
  const Prime& PrimeFor(int bits) const { return bits > 50 ? wide_prime_ : prime_; }

 private:
  Twiddles MakeTwiddles(const std::vector<u64>& powers, LimbPool& pool);

  const Kernels* kernels_;
  Prime prime_, wide_prime_;
  u64 inverse_degree_, last_inverse_twiddle_;
  std::vector<LimbPool::Limb> tables_;
};

}  // namespace ciphermax
