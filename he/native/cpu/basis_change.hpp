// Polynomials on their way through basis conversions: `Enter` each source limb, `Convert` once, and then the targets
// await their NTTs. Callers interleave these steps with their own, so that a limb is used while it is in the cache.
#pragma once

#include "cpu_ring.hpp"

namespace ciphermax {

class BasisChange {
 public:
  explicit BasisChange(CpuRing& ring) : ring_(ring) {}

  void Add(const ConversionName& name);
  const PreparedConversion& conversion(int job) const { return *jobs_[job].conversion; }
  int size() const { return static_cast<int>(jobs_.size()); }

  // A limb that a source may be written to before it enters.
  u64* Room(int job, int source);
  void Enter(int job, int source, const u64* limb, const Upcoming& upcoming = {});
  void Convert();
  LimbPool::Limb Take(int job, int target) { return std::move(jobs_[job].limbs[target]); }

 private:
  struct Job {
    const PreparedConversion* conversion;
    std::vector<LimbPool::Limb> limbs;  // The sources, and then the targets in the same memory.
  };

  CpuRing& ring_;
  std::vector<Job> jobs_;
};

// What the NTT of one of `limbs` should fetch: the next of them, and one of the limbs that are needed after them all.
Upcoming After(const std::vector<u64*>& limbs, std::size_t index, const std::vector<const u64*>& later);

// Hands limbs that will soon be needed to the NTTs that come before, in equal shares.
class Lookahead {
 public:
  Lookahead(std::vector<const u64*> limbs, int transforms) : limbs_(std::move(limbs)), transforms_(transforms) {}
  Upcoming Next();

 private:
  std::vector<const u64*> limbs_;
  int transforms_;
};

}  // namespace ciphermax
