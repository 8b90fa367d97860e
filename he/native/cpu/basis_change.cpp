#include "basis_change.hpp"

#include <algorithm>

namespace ciphermax {
namespace {

class InnerInverse : public SpanTask {
 public:
  InnerInverse(const Field& field, u64* out, const u64* in) : field_(field), out_(out), in_(in) {}

  void Expect(Words row, Expected& expected) const override {
    field_.ExpectInverse(row, expected);
    expected.Add(in_, row);
    expected.Add(out_, row);
  }
  void Run(Words row, Fetcher& fetcher) override { field_.InnerInverse(out_, in_, row, fetcher); }

 private:
  const Field& field_;
  u64* const out_;
  const u64* const in_;
};

class InnerForward : public SpanTask {
 public:
  InnerForward(const Field& field, u64* limb) : field_(field), limb_(limb) {}

  void Expect(Words row, Expected& expected) const override {
    field_.ExpectForward(row, expected);
    expected.Add(limb_, row);
  }
  void Run(Words row, Fetcher& fetcher) override { field_.InnerForward(limb_, row, false, fetcher); }

 private:
  const Field& field_;
  u64* const limb_;
};

// A few lines more than its words keep the same tile of many strips out of the same cache sets.
struct alignas(64) Strip {
  u64 words[kStripWords + 5 * 8];
};

// This thread's, until its next call.
Strip* Strips(std::size_t count) {
  thread_local std::vector<Strip> strips;
  strips.resize(std::max(strips.size(), count));
  return strips.data();
}

// A span stands for the strip with its number. The targets take the place of the sources.
class StripConversion : public SpanTask {
 public:
  StripConversion(const CpuRing& ring, const PreparedConversion& conversion, const std::vector<LimbPool::Limb>& limbs)
      : ring_(ring), conversion_(conversion), limbs_(limbs), rows_(ring.spec.degree() / ring.row_words()) {
    for (const auto [shift, factor] : conversion.reciprocals) sources_.push_back({nullptr, shift, factor});
    targets_.resize(conversion.targets.size());
  }

  void Expect(Words span, Expected& expected) const override {
    for (std::size_t s = 0; s < sources_.size(); s++) {
      for (int column = span.start / rows_; column < span.end / rows_; column += kChunkWords) {
        expected.Add({limbs_[s].get() + column, rows_, ring_.row_words()});
      }
    }
  }

  void Run(Words span, Fetcher& fetcher) override {
    const int column = span.start / rows_;
    Strip* const strips = Strips(limbs_.size());
    for (std::size_t s = 0; s < sources_.size(); s++) {
      const Field& field = ring_.FieldOf(conversion_.sources[s]);
      field.kernels().outer_inverse(strips[s].words, limbs_[s].get() + column, field.prime(),
                                    conversion_.final_factors[s], fetcher);
      sources_[s].y = strips[s].words;
    }
    for (std::size_t t = 0; t < targets_.size(); t++) targets_[t] = strips[t].words;
    conversion_.kernels->convert(
        {sources_.data(), static_cast<int>(sources_.size()), conversion_.prepared_targets.data(), targets_.data(),
         static_cast<int>(targets_.size()), conversion_.operand_bits, conversion_.narrow},
        fetcher);
    for (std::size_t t = 0; t < targets_.size(); t++) {
      const Field& field = ring_.FieldOf(conversion_.targets[t]);
      field.kernels().outer_forward(limbs_[t].get() + column, targets_[t], field.prime(), fetcher);
    }
  }

 private:
  const CpuRing& ring_;
  const PreparedConversion& conversion_;
  const std::vector<LimbPool::Limb>& limbs_;
  const int rows_;
  std::vector<ConversionSource> sources_;
  std::vector<u64*> targets_;
};

}  // namespace

void BasisChange::Add(const ConversionName& name) {
  jobs_.push_back({&ring_.ConversionOf(name), ring_.pool.Take(name.sources.size())});
}

void BasisChange::Enter(const std::function<const u64*(int job, int prime)>& limb_of) {
  std::vector<std::pair<int, int>> sources;
  for (int job = 0; job < size(); job++) {
    for (std::size_t source = 0; source < jobs_[job].limbs.size(); source++) sources.emplace_back(job, source);
  }
  ring_.ForRows(static_cast<int>(sources.size()), [&](int index) {
    const auto [job, source] = sources[index];
    const int prime = conversion(job).sources[source];
    return std::make_shared<InnerInverse>(ring_.FieldOf(prime), Room(job, source), limb_of(job, prime));
  });
}

void BasisChange::Convert() {
  for (Job& job : jobs_) {
    while (job.limbs.size() < job.conversion->targets.size()) job.limbs.push_back(ring_.pool.Take());
  }
  ring_.ForSpans(size(), kStripWords, [this](int job) {
    return std::make_shared<StripConversion>(ring_, conversion(job), jobs_[job].limbs);
  });
  for (Job& job : jobs_) job.limbs.resize(job.conversion->targets.size());
}

std::shared_ptr<SpanTask> InnerForwardTask(const Field& field, u64* limb) {
  return std::make_shared<InnerForward>(field, limb);
}

}  // namespace ciphermax
