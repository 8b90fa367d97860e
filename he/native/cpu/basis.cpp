// Basis conversion, and the two operations made of it alone: dividing by primes, and raising the modulus.
#include <algorithm>

#include "cpu_backend.hpp"

namespace ciphermax {
namespace {

constexpr int kWordsPerTask = 4096;

}  // namespace

const PreparedConversion& CpuBackend::ConversionOf(const std::vector<int>& sources, const std::vector<int>& targets,
                                                   bool dividing) {
  const auto name = std::make_tuple(sources, targets, dividing);
  if (const auto found = conversions_.find(name); found != conversions_.end()) return found->second;
  return conversions_.try_emplace(name, Conversion(ring(), sources, targets, dividing), fields_).first->second;
}

CpuBackend::Converting CpuBackend::Prepare(const PreparedConversion& conversion, const Buffer& in, int item,
                                           int poly) const {
  Converting job{&conversion, {}, {}};
  for (const int prime : conversion.sources) job.sources.push_back(LimbOf(in, item, poly, prime));
  return job;
}

void CpuBackend::Convert(const std::vector<Converting>& jobs) {
  std::vector<std::pair<const Converting*, int>> inputs;
  for (const Converting& job : jobs) {
    for (std::size_t i = 0; i < job.sources.size(); i++) inputs.emplace_back(&job, i);
  }
  const Limbs scaled = pool_.Take(inputs.size());
  std::vector<ConversionSource> sources(inputs.size());
  threads_.For(static_cast<int>(inputs.size()), [&](int task) {
    const auto [job, i] = inputs[task];
    const Conversion& conversion = *job->conversion;
    FieldOf(conversion.sources[i]).InverseNtt(scaled[task].get(), job->sources[i], conversion.source_factors[i]);
    sources[task] = {scaled[task].get(), conversion.reciprocals[i].shift, conversion.reciprocals[i].factor};
  });

  std::vector<ConversionTask> tasks;
  const ConversionSource* first = sources.data();
  for (const auto& [conversion, from, to] : jobs) {
    tasks.push_back({first, static_cast<int>(from.size()), conversion->prepared_targets.data(), to.data(),
                     static_cast<int>(to.size()), conversion->operand_bits, conversion->paired});
    first += from.size();
  }
  // Tile by tile, so that the sources are read from memory once and not once for each target.
  const int words = std::min(kWordsPerTask, ring().degree() / 4), parts = ring().degree() / words;
  threads_.For(static_cast<int>(jobs.size()) * parts, [&](int task) {
    const int start = task % parts * words;
    jobs[task / parts].conversion->kernels->convert(tasks[task / parts], start, start + words);
  });
}

void CpuBackend::DivideItem(Buffer& out, int out_item, const Buffer& in, int item, int first_poly, int limbs) {
  const int kept = out.shape.limbs, polys = out.shape.polys;
  const Shape used{1, 1, limbs, in.shape.special, 0};
  const PreparedConversion& conversion =
      ConversionOf(PrimesOf(used, kept, used.width(), ring()), PrimesOf(used, 0, kept, ring()), true);
  std::vector<Converting> jobs;
  for (int poly = 0; poly < polys; poly++) {
    Converting& job = jobs.emplace_back(Prepare(conversion, in, item, first_poly + poly));
    for (int prime = 0; prime < kept; prime++) job.targets.push_back(LimbOf(out, out_item, poly, prime));
  }
  Convert(jobs);
  threads_.For(kept * polys, [&](int task) {
    const int prime = task / polys, poly = task % polys;
    u64* limb = jobs[poly].targets[prime];
    const u64* dividend = LimbOf(in, item, first_poly + poly, prime);
    FieldOf(prime).ForwardNtt(limb, limb, {{dividend}, 1});
    FieldOf(prime).ScaleAdd(limb, dividend, conversion.inverses[prime], limb);
  });
}

void CpuBackend::Divide(Buffer& out, const Buffer& in, int limbs) {
  for (int item = 0; item < out.shape.count; item++) DivideItem(out, item, in, item, 0, limbs);
}

void CpuBackend::Raise(Buffer& out, const Buffer& in) {
  const Shape& shape = out.shape;
  const PreparedConversion& conversion = ConversionOf({0}, PrimesOf(shape, 0, shape.limbs, ring()), false);
  std::vector<Converting> jobs;
  for (int i = 0; i < shape.count * shape.polys; i++) {
    Converting& job = jobs.emplace_back(Prepare(conversion, in, i / shape.polys, i % shape.polys));
    for (const int prime : conversion.targets)
      job.targets.push_back(LimbOf(out, i / shape.polys, i % shape.polys, prime));
  }
  Convert(jobs);
  const int count = static_cast<int>(jobs.size());
  threads_.For(shape.limbs * count, [&](int task) {
    u64* limb = jobs[task % count].targets[task / count];
    FieldOf(task / count).ForwardNtt(limb, limb);
  });
}

}  // namespace ciphermax
