// Basis conversion in five launches, whatever the number of rows and digits: two passes of the inverse NTT, the
// conversion, and two passes of the forward NTT.
#include "gpu_backend.hpp"

namespace ciphermax::gpu {
namespace {

// The table that a Digit points to.
void AppendTable(Words& words, const Conversion& conversion, const RingSpec& ring) {
  for (const Reciprocal& reciprocal : conversion.reciprocals) {
    words.insert(words.end(), {reciprocal.shift, reciprocal.factor});
  }
  for (Size t = 0; t < conversion.targets.size(); t++) {
    const int prime = conversion.targets[t];
    words.push_back(prime);
    // The forward NTT multiplies the dividend alone by the inverse.
    const u64 q = ring.primes[prime], factor = conversion.dividing ? conversion.inverses[t] : 1;
    for (const u64 weight : conversion.weights[t]) words.push_back(TimesTwo64(MulMod(weight, factor, q), q));
  }
}

}  // namespace

const Conversion* GpuBackend::ConversionOf(const ConversionName& name) {
  return &conversions_.try_emplace(name, ring(), name).first->second;
}

// Each row of `out` gets the targets of all conversions, one after another. `shape` tells the primes of `in`.
void GpuBackend::Convert(const View& out, const View& in, const Shape& shape, const Conversions& conversions) {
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

  Forward(out, targets, {nullptr, conversions[0]->dividing ? &in : nullptr});
}

void GpuBackend::DivideRows(const View& out, const View& in, const Shape& shape, int limbs, int kept) {
  Convert(out, in, shape, {ConversionOf(DivisionOf(limbs, shape.special, kept, ring()))});
}

void GpuBackend::Divide(Buffer& out, const Buffer& in, int limbs) {
  DivideRows(AllPolys(out), AllPolys(in), in.shape, limbs, out.shape.limbs);
}

void GpuBackend::Raise(Buffer& out, const Buffer& in) {
  Convert(AllPolys(out), AllPolys(in), in.shape, {ConversionOf(RaisingOf(out.shape, ring()))});
}

}  // namespace ciphermax::gpu
