#include "floats.hpp"

#include <algorithm>
#include <cstring>

namespace ciphermax {
namespace {

using std::size_t;

// Sums of this many places stay in the first-level cache through all their terms.
constexpr size_t kTile = 1024;
// So many gathered inputs stay in the second-level cache while every band reads them.
constexpr size_t kNearInputs = 1 << 16;

[[gnu::always_inline]] inline void AddTerm(double* __restrict sums, size_t start, size_t count, const FloatTerm& term) {
  for (size_t done = 0, run = 0; done < count; done += run) {
    const size_t at = (start + done + term.shift) & (term.left.length - 1);
    const double* left = term.left.values + at;
    run = std::min(count - done, term.left.length - at);
    if (term.right.values == nullptr) {
      const double factor = term.factor;
      for (size_t i = 0; i < run; i++) sums[done + i] += left[i] * factor;
      continue;
    }
    const size_t right_at = (start + done) & (term.right.length - 1);
    const double* right = term.right.values + right_at;
    run = std::min(run, term.right.length - right_at);
    for (size_t i = 0; i < run; i++) sums[done + i] += left[i] * right[i];
  }
}

[[gnu::always_inline]] inline double SumTerms(double* out, size_t length, double constant,
                                              const std::vector<FloatTerm>& terms) {
  // Without their signs, doubles are ordered as their bits are, and NaN is the largest.
  std::int64_t largest = 0;
  alignas(64) double sums[kTile];
  for (size_t start = 0; start < length; start += kTile) {
    const size_t count = std::min(kTile, length - start);
    std::fill_n(sums, count, constant);
    for (const FloatTerm& term : terms) AddTerm(sums, start, count, term);
    for (size_t i = 0; i < count; i++) {
      std::int64_t bits = 0;
      std::memcpy(&bits, sums + i, sizeof bits);
      bits &= INT64_MAX;
      largest = bits > largest ? bits : largest;
      out[start + i] = sums[i];
    }
  }
  double magnitude = 0;
  std::memcpy(&magnitude, &largest, sizeof magnitude);
  return magnitude;
}

// Holds the sums of kBands bands by two vectors of lanes in registers.
template <class Vector, size_t kBands>
class BandMultiplier {
 public:
  explicit BandMultiplier(const BandProduct& product) : p_(product), weights_(kBands * product.inputs) {}

  [[gnu::always_inline]] void Run() {
    if (p_.inputs == 0) return;
    const size_t at_once = kPanel * std::max<size_t>(2, kNearInputs / p_.inputs / kPanel);
    for (size_t lane = 0; lane < p_.lanes; lane += at_once) {
      const size_t lanes = std::min(at_once, p_.lanes - lane);
      const double* panels = GatherInputs(lane, lanes);
      for (size_t band = 0; band < p_.band_count; band += kBands) {
        GatherWeights(band);
        for (size_t done = 0; done < lanes; done += kPanel) Multiply(panels + done * p_.inputs, band, lane + done);
      }
    }
  }

 private:
  static constexpr size_t kWidth = sizeof(Vector) / sizeof(double);
  static constexpr size_t kPanel = 2 * kWidth;

  // Panel by panel, and in each the lanes of one input side by side.
  [[gnu::always_inline]] const double* GatherInputs(size_t first_lane, size_t lanes) {
    inputs_.assign((lanes + kPanel - 1) / kPanel * kPanel * p_.inputs + kWidth, 0);
    const size_t misaligned = reinterpret_cast<std::uintptr_t>(inputs_.data()) / sizeof(double) % kWidth;
    double* panels = inputs_.data() + (kWidth - misaligned);
    for (size_t done = 0; done < lanes; done += kPanel) {
      const std::int32_t* shifts = p_.shifts + first_lane + done;
      const size_t count = std::min(kPanel, lanes - done);
      for (size_t j = 0; j < p_.inputs; j++) {
        for (size_t lane = 0; lane < count; lane++) {
          const size_t at = static_cast<size_t>(p_.sources[j]) + shifts[lane];
          panels[done * p_.inputs + j * kPanel + lane] = p_.x[at < p_.x_length ? at : at - p_.x_length];
        }
      }
    }
    return panels;
  }

  // Over the inputs that any of these bands reads, with zeros where one does not.
  [[gnu::always_inline]] void GatherWeights(size_t first_band) {
    const Band* bands = p_.bands + first_band;
    const size_t count = std::min(kBands, p_.band_count - first_band);
    first_ = p_.inputs;
    end_ = 0;
    for (size_t b = 0; b < count; b++) {
      first_ = std::min<size_t>(first_, bands[b].first);
      end_ = std::max<size_t>(end_, bands[b].end);
    }
    for (size_t b = 0; b < count; b++) {
      const auto [target, row, first, end] = bands[b];
      double* to = weights_.data() + b * p_.inputs;
      std::fill(to + first_, to + first, 0);
      if (p_.singles != nullptr) Pick(to + first, p_.singles + row, p_.columns + first, end - first);
      if (p_.doubles != nullptr) Pick(to + first, p_.doubles + row, p_.columns + first, end - first);
      std::fill(to + end, to + end_, 0);
    }
  }

  template <class Weight>
  [[gnu::always_inline]] static void Pick(double* __restrict to, const Weight* row, const std::int32_t* columns,
                                          size_t count) {
    // Neighbouring columns are the usual case, and a copy of them runs on vectors.
    constexpr int kRun = 16;
    size_t j = 0;
    for (; j + kRun <= count; j += kRun) {
      std::int32_t strays = 0;
      for (int i = 0; i < kRun; i++) strays |= (columns[j + i] - i) ^ columns[j];
      const Weight* run = row + columns[j];
      if (strays == 0) {
        for (int i = 0; i < kRun; i++) to[j + i] = run[i];
      } else {
        for (int i = 0; i < kRun; i++) to[j + i] = row[columns[j + i]];
      }
    }
    for (; j < count; j++) to[j] = row[columns[j]];
  }

  [[gnu::always_inline]] void Multiply(const double* panel, size_t first_band, size_t first_lane) {
    Vector sums[kBands][2] = {};
    const double* weights = weights_.data();
    for (size_t j = first_; j < end_; j++) {
      Vector low, high;
      std::memcpy(&low, panel + j * kPanel, sizeof low);
      std::memcpy(&high, panel + j * kPanel + kWidth, sizeof high);
#pragma GCC unroll 8
      for (size_t b = 0; b < kBands; b++) {
        const double weight = weights[b * p_.inputs + j];
        sums[b][0] += low * weight;
        sums[b][1] += high * weight;
      }
    }
    double results[kBands][kPanel];
#pragma GCC unroll 8
    for (size_t b = 0; b < kBands; b++) {
      const Vector low = sums[b][0] * p_.gain, high = sums[b][1] * p_.gain;
      std::memcpy(results[b], &low, sizeof low);
      std::memcpy(results[b] + kWidth, &high, sizeof high);
    }
    const size_t lanes = std::min(kPanel, p_.lanes - first_lane);
    for (size_t b = 0; b < std::min(kBands, p_.band_count - first_band); b++) {
      double* out = p_.out + p_.bands[first_band + b].target;
      for (size_t lane = 0; lane < lanes; lane++) out[p_.out_shifts[first_lane + lane]] += results[b][lane];
    }
  }

  const BandProduct p_;
  std::vector<double> weights_, inputs_;
  size_t first_ = 0, end_ = 0;
};

using Vector128 = double __attribute__((vector_size(16)));

double SumTerms128(double* out, size_t length, double constant, const std::vector<FloatTerm>& terms) {
  return SumTerms(out, length, constant, terms);
}

void MultiplyBands128(const BandProduct& product) { BandMultiplier<Vector128, 4>(product).Run(); }

#ifdef __x86_64__
using Vector256 = double __attribute__((vector_size(32)));
using Vector512 = double __attribute__((vector_size(64)));

[[gnu::target("avx2")]] double SumTerms256(double* out, size_t length, double constant,
                                           const std::vector<FloatTerm>& terms) {
  return SumTerms(out, length, constant, terms);
}

[[gnu::target("avx2")]] void MultiplyBands256(const BandProduct& product) {
  BandMultiplier<Vector256, 4>(product).Run();
}

[[gnu::target("avx512f")]] double SumTerms512(double* out, size_t length, double constant,
                                              const std::vector<FloatTerm>& terms) {
  return SumTerms(out, length, constant, terms);
}

[[gnu::target("avx512f")]] void MultiplyBands512(const BandProduct& product) {
  BandMultiplier<Vector512, 8>(product).Run();
}
#endif

}  // namespace

std::vector<FloatKernels> AvailableFloatKernels() {
  std::vector<FloatKernels> kernels;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) kernels.push_back({512, SumTerms512, MultiplyBands512});
  if (__builtin_cpu_supports("avx2")) kernels.push_back({256, SumTerms256, MultiplyBands256});
#endif
  kernels.push_back({128, SumTerms128, MultiplyBands128});
  return kernels;
}

}  // namespace ciphermax
