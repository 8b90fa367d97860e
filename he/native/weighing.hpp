// Products with plaintexts that are encoded for one use. The results are those of `Card::Encode` and `SumProducts`.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "modular.hpp"

namespace ciphermax {

struct Buffer;

// The caller's memory, for the length of a call.
template <class T>
struct Borrowed {
  const T* data = nullptr;
  std::size_t count = 0;
};

// A matrix, as `Gather` in card.hpp has it. Its values are floats or else doubles. Any gains are one for each column.
struct WeightSource {
  Borrowed<float> floats;
  Borrowed<double> doubles, gains;
  Borrowed<std::int32_t> inputs, outputs;
  u32 width, row_bits, period;
  double scale;
};

// outs[out] += inputs[input] · the source's plaintext at these offsets and this rotation.
struct WeighedTerm {
  int out, input, source;
  u32 rotation, real;
  std::optional<u32> imaginary;
};

// The results have one shape, without special primes, and each has a term. Neighbouring terms should share operands.
struct Weighing {
  std::vector<Buffer*> outs;
  std::vector<const Buffer*> inputs;
  std::vector<WeightSource> sources;
  std::vector<WeighedTerm> terms;
};

}  // namespace ciphermax
