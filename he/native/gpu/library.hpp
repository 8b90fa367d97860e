// A driver's shared library, found at run time, so that the addon builds and loads on a machine without it.
#pragma once

#include <dlfcn.h>

#include <string>

#include "../backend.hpp"

namespace ciphermax::gpu {

// It stays loaded, since drivers keep threads of their own.
class Library {
 public:
  // `kind` is as in "OpenCL loader".
  Library(const std::string& name, const std::string& kind)
      : name_(name), kind_(kind), handle_(dlopen(name.c_str(), RTLD_NOW | RTLD_LOCAL)) {
    if (handle_ == nullptr) throw Failure("DEVICE_FAILED", "The " + kind + " did not open: " + dlerror());
  }

  // Converts to whichever function pointer it initializes.
  struct Symbol {
    void* address;
    template <class Function>
    operator Function*() const {  // NOLINT(google-explicit-constructor)
      return reinterpret_cast<Function*>(address);
    }
  };

  Symbol Find(const char* name) const {
    void* address = dlsym(handle_, name);
    if (address == nullptr) throw Failure("DEVICE_FAILED", name_ + " is no " + kind_ + ": it lacks " + name);
    return {address};
  }

 private:
  std::string name_, kind_;
  void* handle_;
};

}  // namespace ciphermax::gpu
