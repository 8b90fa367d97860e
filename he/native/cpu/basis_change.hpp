// Polynomials on their way through basis conversions. Each source takes the inner stages of its inverse NTT into its
// room. `Convert` takes the outer stages of both NTTs, and the targets then await their inner ones. Callers join the
// inner stages with their own work, so that a row is used while it is in the cache.
#pragma once

#include "cpu_ring.hpp"

namespace ciphermax {

class BasisChange {
 public:
  explicit BasisChange(CpuRing& ring) : ring_(ring) {}

  void Add(const ConversionName& name);
  const PreparedConversion& conversion(int job) const { return *jobs_[job].conversion; }
  int size() const { return static_cast<int>(jobs_.size()); }

  // Of a source before `Convert`, and of a target after it.
  u64* Room(int job, int index) const { return jobs_[job].limbs[index].get(); }
  // For callers that have no work of their own on the sources.
  void Enter(const std::function<const u64*(int job, int prime)>& limb_of);
  void Convert();
  LimbPool::Limb Take(int job, int target) { return std::move(jobs_[job].limbs[target]); }

 private:
  struct Job {
    const PreparedConversion* conversion;
    std::vector<LimbPool::Limb> limbs;
  };

  CpuRing& ring_;
  std::vector<Job> jobs_;
};

// The inner stages of a forward NTT, where no other work can go with them.
std::shared_ptr<SpanTask> InnerForwardTask(const Field& field, u64* limb);

}  // namespace ciphermax
