// The kernels of kernels/*.cl, as the host names them.
#pragma once

#include <array>

namespace ciphermax::gpu {

enum class Kernel {
  kEvaluateShort,
  kForwardColumns,
  kForwardRows,
  kInverseRows,
  kInverseColumns,
  kConvertColumns,
  kSumProducts,
  kSumSteps,
  kWeighSteps,
  kRelinearize,
  kEncodeSlots,
  kExpandSeed,
};

// In the order of `Kernel`.
inline constexpr std::array kKernelNames{"evaluate_short",  "forward_columns", "forward_rows", "inverse_rows",
                                         "inverse_columns", "convert_columns", "sum_products", "sum_steps",
                                         "weigh_steps",     "relinearize",     "encode_slots", "expand_seed"};

}  // namespace ciphermax::gpu
