// Basis conversion, and the two operations made of it alone: dividing by primes, and raising the modulus.
#include <algorithm>

#include "cpu_backend.hpp"

namespace ciphermax {
namespace {

constexpr int kWordsPerTask = 1024;
constexpr int kMaxSources = 64;

}  // namespace

const Conversion& CpuBackend::ConversionOf(const std::vector<int>& sources, const std::vector<int>& targets,
                                           bool dividing) {
  return conversions_.try_emplace({sources, targets, dividing}, ring(), sources, targets, dividing).first->second;
}

CpuBackend::Converting CpuBackend::Prepare(const Conversion& conversion, const Buffer& in, int item, int poly) const {
  Converting job{&conversion, {}, {}};
  for (const int prime : conversion.sources) job.sources.push_back(LimbOf(in, item, poly, prime));
  return job;
}

void CpuBackend::ConvertTile(const Converting& job, const LimbPool::Limb* scaled, int start, DotBuilder& dot) const {
  const Conversion& conversion = *job.conversion;
  const int count = static_cast<int>(conversion.sources.size());
  QuotientTerm terms[kMaxSources];
  int operand_bits = 0;
  for (int i = 0; i < count; i++) {
    const Reciprocal reciprocal = conversion.reciprocals[i];
    terms[i] = {&scaled[i][start], reciprocal.shift, reciprocal.factor};
    operand_bits = std::max(operand_bits, FieldOf(conversion.sources[i]).bits());
  }
  alignas(64) u64 quotient[kTile];
  FieldOf(0).kernels().quotient(quotient, terms, count);
  for (std::size_t t = 0; t < job.targets.size(); t++) {
    for (int i = 0; i < count; i++) dot.AddScaled(terms[i].y, conversion.weights[t][i]);
    dot.AddScaled(quotient, conversion.weights[t][count]);
    FieldOf(conversion.targets[t]).SumForeign(job.targets[t] + start, dot, operand_bits);
  }
}

void CpuBackend::Convert(const std::vector<Converting>& jobs) {
  std::vector<std::pair<const Converting*, int>> sources;
  std::vector<std::size_t> first_source;
  for (const Converting& job : jobs) {
    first_source.push_back(sources.size());
    for (std::size_t i = 0; i < job.sources.size(); i++) sources.emplace_back(&job, i);
  }
  const Limbs scaled = pool_.Take(sources.size());
  threads_.For(static_cast<int>(sources.size()), [&](int task) {
    const auto [job, i] = sources[task];
    const Conversion& conversion = *job->conversion;
    FieldOf(conversion.sources[i]).InverseNtt(scaled[task].get(), job->sources[i], conversion.source_factors[i]);
  });
  // Tile by tile, so that the sources are read from memory once and not once for each target.
  const int parts = ring().degree() / kWordsPerTask;
  threads_.For(static_cast<int>(jobs.size()) * parts, [&](int task) {
    DotBuilder dot;
    for (int start = task % parts * kWordsPerTask, end = start + kWordsPerTask; start < end; start += kTile) {
      ConvertTile(jobs[task / parts], &scaled[first_source[task / parts]], start, dot);
    }
  });
}

void CpuBackend::DivideItem(Buffer& out, int out_item, const Buffer& in, int item, int first_poly, int limbs) {
  const int kept = out.shape.limbs, polys = out.shape.polys;
  const Shape used{1, 1, limbs, in.shape.special, 0};
  const Conversion& conversion =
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
    FieldOf(prime).ForwardNtt(limb, limb);
    FieldOf(prime).ScaleAdd(limb, LimbOf(in, item, first_poly + poly, prime), conversion.inverses[prime], limb);
  });
}

void CpuBackend::Divide(Buffer& out, const Buffer& in, int limbs) {
  for (int item = 0; item < out.shape.count; item++) DivideItem(out, item, in, item, 0, limbs);
}

void CpuBackend::Raise(Buffer& out, const Buffer& in) {
  const Shape& shape = out.shape;
  const Conversion& conversion = ConversionOf({0}, PrimesOf(shape, 0, shape.limbs, ring()), false);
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
