#include "api.hpp"

namespace ciphermax::gpu::opencl {

Failure FailureOf(Status status, const char* action) {
  const std::string what = std::string("could not ") + action + " (OpenCL error " + std::to_string(status) + "). ";
  if (IsOutOfMemory(status)) {
    return {"OUT_OF_MEMORY", "The OpenCL device ran out of memory and " + what +
                                 "Stop other programs that use it, or lower CIPHERMAX_DEVICE_MEMORY."};
  }
  return {"DEVICE_FAILED", "The OpenCL device " + what + "Run \"ciphermax doctor\" to check it, or use --device cpu."};
}

}  // namespace ciphermax::gpu::opencl
