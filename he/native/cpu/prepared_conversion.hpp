// A conversion's constants in the form that the kernels take.
#pragma once

#include <optional>

#include "../conversion.hpp"
#include "field.hpp"

namespace ciphermax {

struct PreparedConversion : Conversion {
  PreparedConversion(Conversion plain, const std::vector<std::optional<Field>>& fields);
  // The targets point into the weights.
  PreparedConversion(const PreparedConversion&) = delete;

  // Those of the widest prime, which serve the others too.
  const Kernels* kernels = nullptr;
  std::vector<FinalFactors> final_factors;  // Of each source.
  std::vector<ConversionTarget> prepared_targets;
  int operand_bits = 0;
  bool narrow = false;
};

}  // namespace ciphermax
