// Finds devices and builds programs for them. Which device to take, and what to keep on disk, is up to TypeScript.
#pragma once

#include <vector>

#include "api.hpp"

namespace ciphermax::opencl {

struct DeviceInfo {
  Handle platform_id, id;
  std::string platform, name, driver;
  bool gpu, shares_host_memory;
  u64 memory_bytes, largest_allocation, local_bytes, largest_group;
};

// The available devices of every platform, in the loader's order.
std::vector<DeviceInfo> ListDevices(const Api& api);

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

}  // namespace ciphermax::opencl
