#include "basis_change.hpp"

#include <algorithm>

namespace ciphermax {
namespace {

constexpr int kWordsPerTask = 4096;

}  // namespace

void BasisChange::Add(const ConversionName& name) {
  jobs_.push_back({&ring_.ConversionOf(name), std::vector<LimbPool::Limb>(name.sources.size())});
}

u64* BasisChange::Room(int job, int source) {
  LimbPool::Limb& limb = jobs_[job].limbs[source];
  if (!limb) limb = ring_.pool.Take();
  return limb.get();
}

void BasisChange::Enter(int job, int source, const u64* limb, const Upcoming& upcoming) {
  const Conversion& of_job = conversion(job);
  ring_.FieldOf(of_job.sources[source]).InverseNtt(Room(job, source), limb, of_job.source_factors[source], upcoming);
}

void BasisChange::Convert() {
  const int degree = ring_.spec.degree(), words = std::min(kWordsPerTask, degree / 4);
  for (Job& job : jobs_) {
    const PreparedConversion& conversion = *job.conversion;
    std::vector<ConversionSource> sources;
    for (std::size_t i = 0; i < job.limbs.size(); i++) {
      sources.push_back({job.limbs[i].get(), conversion.reciprocals[i].shift, conversion.reciprocals[i].factor});
    }
    std::vector<u64*> targets;
    for (std::size_t t = 0; t < conversion.targets.size(); t++) {
      if (t == job.limbs.size()) job.limbs.push_back(ring_.pool.Take());
      targets.push_back(job.limbs[t].get());
    }
    const ConversionTask task{sources.data(),   static_cast<int>(sources.size()), conversion.prepared_targets.data(),
                              targets.data(),   static_cast<int>(targets.size()), conversion.operand_bits,
                              conversion.narrow};
    // Tile by tile, so that the sources are read from memory once and not once for each target.
    ring_.threads.For(degree / words,
                      [&](int part) { conversion.kernels->convert(task, part * words, (part + 1) * words); });
    job.limbs.resize(targets.size());
  }
}

Upcoming After(const std::vector<u64*>& limbs, std::size_t index, const std::vector<const u64*>& later) {
  Upcoming upcoming{};
  if (index + 1 < limbs.size()) upcoming.limbs[upcoming.count++] = limbs[index + 1];
  if (index < later.size()) upcoming.limbs[upcoming.count++] = later[index];
  return upcoming;
}

Upcoming Lookahead::Next() {
  const int left = static_cast<int>(limbs_.size());
  const int share = std::min(Upcoming::kMost, (left + transforms_ - 1) / transforms_);
  Upcoming upcoming{};
  for (; upcoming.count < share; limbs_.pop_back()) upcoming.limbs[upcoming.count++] = limbs_.back();
  transforms_--;
  return upcoming;
}

}  // namespace ciphermax
