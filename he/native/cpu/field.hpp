// One prime, with its tables and the kernels chosen for it.
#pragma once

#include <string>
#include <vector>

#include "../backend.hpp"
#include "kernels.hpp"
#include "limb_pool.hpp"
#include "spans.hpp"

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

  void ForwardNtt(u64* limb, Fetcher& fetcher) const { kernels_->forward_ntt(limb, prime_, fetcher); }
  // Of a polynomial in X^(N / words). In bit-reversed order, its twiddles are the first of the whole table.
  void ShortForwardNtt(u64* limb, int words) const {
    Prime shorter = prime_;
    shorter.log_degree = BitLength(words) - 1;
    Fetcher idle = IdleFetcher();
    kernels_->forward_ntt(limb, shorter, idle);
  }
  void InverseNtt(u64* out, const u64* in, Fetcher& fetcher) const {
    kernels_->inverse_ntt(out, in, prime_, FinalFactorsOf(1), fetcher);
  }
  // Only the `transformed` of a sum can read a lazy result.
  void InnerForward(u64* limb, Words row, bool lazy, Fetcher& fetcher) const {
    kernels_->inner_forward(limb, row.start >> LogRowOf(prime_.log_degree), prime_, lazy, fetcher);
  }
  void InnerInverse(u64* out, const u64* in, Words row, Fetcher& fetcher) const {
    kernels_->inner_inverse(out, in, row.start >> LogRowOf(prime_.log_degree), prime_, fetcher);
  }
  void ExpectForward(Words row, Expected& expected) const { Expect(prime_.forward, row, expected); }
  void ExpectInverse(Words row, Expected& expected) const { Expect(prime_.inverse, row, expected); }
  // With which an inverse NTT also multiplies by `factor`.
  FinalFactors FinalFactorsOf(u64 factor) const;
  // The prime as the kernels for `bits` bits want it, if those are wider than its own.
  const Prime& PrimeFor(int bits) const { return bits > 50 ? wide_prime_ : prime_; }

 private:
  // What the inner stages read of a table, but for those inside a vector.
  void Expect(const Twiddles& table, Words row, Expected& expected) const;
  Twiddles MakeTwiddles(const std::vector<u64>& powers, LimbPool& pool);
  const u64* MakeTwists(const std::vector<u64>& powers, u64* twists) const;

  const Kernels* kernels_;
  Prime prime_, wide_prime_;
  u64 inverse_degree_, last_inverse_twiddle_;
  std::vector<LimbPool::Limb> tables_;
};

}  // namespace ciphermax
