// Basis conversion in five launches, whatever the number of rows and digits: two passes of the inverse NTT, the
// conversion, and two passes of the forward NTT.
#include "opencl_backend.hpp"

namespace ciphermax::opencl {
namespace {

// The table that a Digit points to.
void AppendTable(Words& words, const Conversion& conversion, const RingSpec& ring) {
  for (const Reciprocal& reciprocal : conversion.reciprocals) {
    words.insert(words.end(), {reciprocal.shift, reciprocal.factor});
  }
  for (Size t = 0; t < conversion.targets.size(); t++) {
    const int prime = conversion.targets[t];
    words.push_back(prime);
    for (const u64 weight : conversion.weights[t]) words.push_back(TimesTwo64(weight, ring.primes[prime]));
  }
}

}  // namespace

const Conversion* OpenClBackend::ConversionOf(const std::vector<int>& sources, const std::vector<int>& targets,
                                              bool dividing) {
  const auto entry = conversions_.try_emplace({sources, targets, dividing}, ring(), sources, targets, dividing).first;
  return &entry->second;
}

// Each row of `out` gets the targets of all conversions, one after another. `shape` tells the primes of `in`.
void OpenClBackend::Convert(const View& out, const View& in, const Shape& shape, const Conversions& conversions,
                            bool dividing) {
  std::vector<NttLimb> sources, targets;
  Words digits, tables;
  const Size tables_start = (sizeof(ConvertTask) + conversions.size() * sizeof(Digit)) / sizeof(u64);
  for (const Conversion* conversion : conversions) {
    const Size source_count = conversion->sources.size(), target_count = conversion->targets.size();
    Append(digits, Digit{sources.size(), source_count, targets.size(), target_count, tables_start + tables.size()});
    AppendTable(tables, *conversion, ring());
    for (Size i = 0; i < source_count; i++) {
      sources.push_back(InverseLimb(conversion->sources[i], shape, sources.size(), conversion->source_factors[i]));
    }
    for (Size t = 0; t < target_count; t++) {
      const u64 prime = conversion->targets[t], place = targets.size();
      targets.push_back({prime, place, place, MultiplierOf(conversion->inverses[t], ring().primes[prime])});
    }
  }

  Block scratch(pool_, in.count * sources.size() * degree());
  const View scaled{&scratch, 0, sources.size() * degree(), in.count};
  Inverse(scaled, in, sources);

  pool_.Place({&scratch}, {out.block});
  Words task;
  Append(task, ConvertTask{scaled.rows(), out.rows()});
  task.insert(task.end(), digits.begin(), digits.end());
  task.insert(task.end(), tables.begin(), tables.end());
  const Size moved = in.count * (sources.size() + targets.size()) * degree();
  stream_.Launch(Kernel::kConvertBasis, task, WordGrid(in.count, conversions.size()), moved);

  Forward(out, targets, {nullptr, dividing ? &in : nullptr});
}

// The special primes and the primes of a rescaling go in one conversion.
void OpenClBackend::DivideRows(const View& out, const View& in, const Shape& shape, int limbs, int kept) {
  const Shape used{1, 1, limbs, shape.special, 0};
  const std::vector<int> dropped = PrimesOf(used, kept, used.width(), ring());
  Convert(out, in, shape, {ConversionOf(dropped, PrimesOf(used, 0, kept, ring()), true)}, true);
}

void OpenClBackend::Divide(Buffer& out, const Buffer& in, int limbs) {
  DivideRows(AllPolys(out), AllPolys(in), in.shape, limbs, out.shape.limbs);
}

void OpenClBackend::Raise(Buffer& out, const Buffer& in) {
  const std::vector<int> targets = PrimesOf(out.shape, 0, out.shape.limbs, ring());
  Convert(AllPolys(out), AllPolys(in), in.shape, {ConversionOf({0}, targets, false)}, false);
}

}  // namespace ciphermax::opencl
