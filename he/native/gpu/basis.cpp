// Basis conversion in four launches, whatever the number of rows and digits: two passes of the inverse NTT, the
// conversion with the first pass of the forward NTT, and its last pass.
#include "gpu_backend.hpp"

namespace ciphermax::gpu {
namespace {

// For the targets from `first` on. An odd one at the end is its own partner, whose result is not stored.
Words ConverterOf(const Conversion& conversion, Size first, Size in, Size out, const RingSpec& ring) {
  const Size count = conversion.sources.size(), targets = std::min<Size>(kTargets, conversion.targets.size() - first);
  Converter converter{in, count, out, targets, {}};
  std::vector<Source> sources(count + 1);
  for (Size i = 0; i < count; i++) {
    sources[i] = {conversion.reciprocals[i].shift, conversion.reciprocals[i].factor, {}};
  }
  for (Size lane = 0; lane < kTargets; lane++) {
    const Size t = first + std::min(lane, targets - 1);
    converter.primes[lane] = conversion.targets[t];
    // The forward NTT multiplies the dividend alone by the inverse.
    const u64 q = ring.primes[conversion.targets[t]], factor = conversion.dividing ? conversion.inverses[t] : 1;
    for (Size i = 0; i <= count; i++) {
      sources[i].weights[lane] = TimesTwo64(MulMod(conversion.weights[t][i], factor, q), q);
    }
  }
  Words words = WordsOf(converter);
  for (const Source& source : sources) Append(words, source);
  return words;
}

}  // namespace

const GpuBackend::BasisChange& GpuBackend::BasisChangeOf(const std::vector<ConversionName>& names, const Shape& in) {
  const auto key = std::make_tuple(names, in.limbs, in.special);
  const auto known = basis_changes_.find(key);
  if (known != basis_changes_.end()) return known->second;

  std::vector<NttLimb> sources, targets;
  Words converters;
  // No conversion has more sources than the first.
  const Size stride = (sizeof(Converter) + (names[0].sources.size() + 1) * sizeof(Source)) / sizeof(u64);
  for (const ConversionName& name : names) {
    const Conversion conversion(ring(), name);
    for (Size t = 0; t < name.targets.size(); t++) {
      if (t % kTargets == 0) {
        Words converter = ConverterOf(conversion, t, sources.size(), targets.size(), ring());
        converter.resize(stride);
        converters.insert(converters.end(), converter.begin(), converter.end());
      }
      const u64 prime = name.targets[t];
      targets.push_back({prime, 0, MultiplierOf(conversion.inverses[t], ring().primes[prime])});
    }
    for (Size i = 0; i < name.sources.size(); i++) {
      sources.push_back(InverseLimb(name.sources[i], in, conversion.source_factors[i]));
    }
  }
  const BasisChange change{LimbsOf(sources), LimbsOf(targets), constants_.Of(converters), converters.size() / stride,
                           stride};
  return basis_changes_.emplace(key, change).first->second;
}

// From sources after the first pass of the inverse NTT, which it overwrites, to targets before the last forward one.
void GpuBackend::ConvertBegun(const View& out, const View& begun, const BasisChange& change) {
  LaunchPass(Kernel::kInverseColumns, begun, begun, change.sources);
  pool_.Place({begun.block, change.converters.block}, {out.block});
  const ConvertTask task{begun.rows(), out.rows(), change.converters.address(), change.stride};
  const Size moved = out.count * (change.sources.count + change.targets.count) * degree();
  stream_.Launch(Kernel::kConvertColumns, WordsOf(task), TileGrid(change.converter_count, out.count), moved);
}

void GpuBackend::Convert(const View& out, const View& in, const BasisChange& change, bool dividing) {
  const Scratch begun(pool_, in.count, change.sources.count, degree());
  LaunchPass(Kernel::kInverseRows, begun.view, in, change.sources);
  ConvertBegun(out, begun.view, change);
  EndForward(out, out, change.targets, dividing ? &in : nullptr);
}

void GpuBackend::DivideRows(const View& out, const View& in, const Shape& shape, int limbs, int kept) {
  Convert(out, in, BasisChangeOf({DivisionOf(limbs, shape.special, kept, ring())}, shape), true);
}

void GpuBackend::Divide(Buffer& out, const Buffer& in, int limbs) {
  DivideRows(AllPolys(out), AllPolys(in), in.shape, limbs, out.shape.limbs);
}

void GpuBackend::Raise(Buffer& out, const Buffer& in) {
  Convert(AllPolys(out), AllPolys(in), BasisChangeOf({RaisingOf(out.shape, ring())}, in.shape), false);
}

}  // namespace ciphermax::gpu
