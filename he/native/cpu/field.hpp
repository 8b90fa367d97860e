// One prime, with its tables and the kernels chosen for it.
#pragma once

#include <string>
#include <vector>

#include "../backend.hpp"
#include "kernels.hpp"
#include "limb_pool.hpp"

namespace ciphermax {

// Collects the terms of a dot product over one tile.
class DotBuilder {
 public:
  void Add(const u64* a, const u64* b) { vectors_.push_back({a, b}); }
  void AddRuns(const u64* a, const u64* b, int shift) { runs_.push_back({a, b, shift}); }
  void AddScaled(const u64* a, u64 b) { scalars_.push_back({a, b}); }

  // Writes the sum and starts a new one.
  void Flush(u64* out, const Kernels& kernels, const Prime& prime, u64 constant);

 private:
  std::vector<VectorTerm> vectors_;
  std::vector<RunTerm> runs_;
  std::vector<ScalarTerm> scalars_;
};

class Field {
 public:
  Field(const RingSpec& ring, u64 q, const std::string& path, LimbPool& pool);

  u64 q() const { return prime_.q; }
  int bits() const { return prime_.bits; }
  const Kernels& kernels() const { return *kernels_; }

  void ForwardNtt(u64* out, const u64* in, const Upcoming& upcoming = {}) const {
    kernels_->forward_ntt(out, in, prime_, upcoming);
  }
  void InverseNtt(u64* out, const u64* in, u64 factor) const;
  void ScaleAdd(u64* out, const u64* a, u64 factor, const u64* b) const;
  void Sum(u64* out, DotBuilder& dot, u64 constant = 0) const { dot.Flush(out, *kernels_, prime_, constant); }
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
