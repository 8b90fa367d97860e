// Finds devices and builds programs for them. Which device to take, and what to keep on disk, is up to TypeScript.
#pragma once

#include <vector>

#include "api.hpp"

namespace ciphermax::gpu::opencl {

struct Device {
  Handle platform, id;
  DeviceInfo info;
};

// The available devices of every platform, in the loader's order.
std::vector<Device> ListDevices(const Api& api);

using Binary = std::vector<std::uint8_t>;

// One device, opened.
class Context {
 public:
  Context(const std::string& library, Size index);

  const Api& api() const { return api_; }
  Binary Compile(const std::string& source) const;
  Owned LoadProgram(const Binary& binary) const;
  Owned CreateQueue() const;
  Owned CreateBuffer(Size bytes) const;
  Owned TryBuffer(Size bytes, Status& status) const;

 private:
  void Build(Handle program) const;

  Api api_;
  Handle device_;
  Owned context_;
};

}  // namespace ciphermax::gpu::opencl
