#include "devices.hpp"

#include "../cpu/cpu_backend.hpp"
#include "../cpu/dispatch.hpp"

namespace ciphermax {
namespace {

Napi::Value KernelPaths(const Napi::CallbackInfo& info) {
  Napi::Array names = Napi::Array::New(info.Env());
  for (const std::string& path : AvailablePaths()) names.Set(names.Length(), path);
  return names;
}

}  // namespace

std::unique_ptr<Backend> OpenBackend(RingSpec ring, const Napi::Object& options) {
  const std::string path = options.Get("kernels").As<Napi::String>();
  const std::vector<std::string> paths = AvailablePaths();
  Require(std::find(paths.begin(), paths.end(), path) != paths.end(), "this processor lacks those kernels");
  const int threads = IntOf(options.Get("threads"));
  Require(threads >= 1 && threads <= 1024, "there are 1 to 1024 threads");
  return std::make_unique<CpuBackend>(std::move(ring), path, threads);
}

void ExportDeviceLists(Napi::Env env, Napi::Object exports) {
  exports.Set("kernelPaths", Napi::Function::New(env, KernelPaths));
}

}  // namespace ciphermax
