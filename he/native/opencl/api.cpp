#include "api.hpp"

#include <dlfcn.h>

namespace ciphermax::opencl {

Library::Library(const std::string& name) : name_(name), handle_(dlopen(name.c_str(), RTLD_NOW | RTLD_LOCAL)) {
  if (handle_ == nullptr) throw Failure("DEVICE_FAILED", std::string("The OpenCL loader did not open: ") + dlerror());
}

Library::Symbol Library::Find(const char* name) const {
  void* address = dlsym(handle_, name);
  if (address == nullptr) throw Failure("DEVICE_FAILED", name_ + " is no OpenCL loader: it lacks " + name);
  return {address};
}

Failure FailureOf(Status status, const char* action) {
  const std::string what = std::string("could not ") + action + " (OpenCL error " + std::to_string(status) + "). ";
  if (IsOutOfMemory(status)) {
    return {"OUT_OF_MEMORY", "The OpenCL device ran out of memory and " + what +
                                 "Stop other programs that use it, or lower CIPHERMAX_DEVICE_MEMORY."};
  }
  return {"DEVICE_FAILED", "The OpenCL device " + what + "Run \"ciphermax doctor\" to check it, or use --device cpu."};
}

}  // namespace ciphermax::opencl
