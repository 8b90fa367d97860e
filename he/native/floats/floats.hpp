// Arithmetic on plain doubles, for the simulator and for calibration. Every sum runs in the order given and nothing is
// fused, so all processors get the same bits.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace ciphermax {

// Values that repeat. Their number is a power of two.
struct Cycle {
  const double* values;
  std::size_t length;
};

// At place i: left[i + shift] times right[i], or times the factor if `right` has no values.
struct FloatTerm {
  Cycle left;
  std::size_t shift;
  Cycle right;
  double factor;
};

// One output, from the inputs `first` up to, but without, `end`. Its weights start at `row`.
struct Band {
  std::int32_t target, row, first, end;
};

// For each band and each lane l:
//
//   out[target + out_shifts[l]] += gain · Σ_j weights[row + columns[j]] · x[sources[j] + shifts[l]]
//
// An index of x wraps around once. One of the two kinds of weights is null.
struct BandProduct {
  double* out;
  const double* x;
  std::size_t x_length;
  const float* singles;
  const double* doubles;
  const Band* bands;
  std::size_t band_count;
  const std::int32_t *sources, *columns;
  std::size_t inputs;
  const std::int32_t *shifts, *out_shifts;
  std::size_t lanes;
  double gain;
};

struct FloatKernels {
  int vector_bits;
  // Returns the largest magnitude, or NaN if there is one. `out` may be a term's operand that is not shifted.
  double (*sum_terms)(double* out, std::size_t length, double constant, const std::vector<FloatTerm>& terms);
  void (*multiply_bands)(const BandProduct& product);
};

// Those that this processor runs, fastest first.
std::vector<FloatKernels> AvailableFloatKernels();

}  // namespace ciphermax
