#include "devices.hpp"

#include "../cpu/cpu_backend.hpp"
#include "../cpu/dispatch.hpp"
#include "../opencl/opencl_backend.hpp"

namespace ciphermax {
namespace {

Napi::Value KernelPaths(const Napi::CallbackInfo& info) {
  Napi::Array names = Napi::Array::New(info.Env());
  for (const std::string& path : AvailablePaths()) names.Set(names.Length(), path);
  return names;
}

std::string TextOf(const Napi::Value& value) { return value.As<Napi::String>(); }

std::size_t SizeOf(const Napi::Value& value) {
  const std::int64_t size = value.As<Napi::Number>().Int64Value();
  Require(size >= 0, "a size is negative");
  return size;
}

Napi::Value OpenClDevices(const Napi::CallbackInfo& info) {
  return Guarded(info.Env(), [&] {
    Napi::Array list = Napi::Array::New(info.Env());
    for (const opencl::DeviceInfo& device : opencl::ListDevices(opencl::Api(TextOf(info[0])))) {
      const Napi::Object entry = Napi::Object::New(info.Env());
      entry.Set("index", list.Length());
      entry.Set("platform", device.platform);
      entry.Set("name", device.name);
      entry.Set("driver", device.driver);
      entry.Set("gpu", device.gpu);
      entry.Set("sharesHostMemory", device.shares_host_memory);
      entry.Set("memoryBytes", device.memory_bytes);
      entry.Set("largestAllocation", device.largest_allocation);
      entry.Set("localBytes", device.local_bytes);
      entry.Set("largestGroup", device.largest_group);
      list.Set(list.Length(), entry);
    }
    return list;
  });
}

Napi::Value CompileOpenCl(const Napi::CallbackInfo& info) {
  return Guarded(info.Env(), [&] {
    const opencl::Binary binary = opencl::Context(TextOf(info[0]), SizeOf(info[1])).Compile(TextOf(info[2]));
    return Napi::Buffer<std::uint8_t>::Copy(info.Env(), binary.data(), binary.size());
  });
}

std::unique_ptr<Backend> OpenOpenCl(RingSpec ring, const Napi::Object& options) {
  const Napi::Uint8Array program = BytesOf(options.Get("program"));
  const opencl::Settings settings{TextOf(options.Get("library")),
                                  SizeOf(options.Get("index")),
                                  {program.Data(), program.Data() + program.ByteLength()},
                                  SizeOf(options.Get("group")),
                                  SizeOf(options.Get("tile")),
                                  SizeOf(options.Get("slabBytes")) / sizeof(u64),
                                  SizeOf(options.Get("slabs"))};
  const auto divides_degree = [&](std::size_t size) { return size > 0 && ring.degree() % size == 0; };
  Require(divides_degree(settings.group) && divides_degree(settings.tile), "groups and tiles must divide N");
  Require(settings.slabs >= 1 && settings.slabs <= opencl::kSlabs, "wrong number of slabs");
  return std::make_unique<opencl::OpenClBackend>(std::move(ring), settings);
}

}  // namespace

std::unique_ptr<Backend> OpenBackend(RingSpec ring, const Napi::Object& options) {
  if (options.Has("program")) return OpenOpenCl(std::move(ring), options);
  const std::string path = TextOf(options.Get("kernels"));
  const std::vector<std::string> paths = AvailablePaths();
  Require(std::find(paths.begin(), paths.end(), path) != paths.end(), "this processor lacks those kernels");
  const int threads = IntOf(options.Get("threads"));
  Require(threads >= 1 && threads <= 1024, "there are 1 to 1024 threads");
  return std::make_unique<CpuBackend>(std::move(ring), path, threads);
}

void ExportDeviceLists(Napi::Env env, Napi::Object exports) {
  exports.Set("kernelPaths", Napi::Function::New(env, KernelPaths));
  exports.Set("openClDevices", Napi::Function::New(env, OpenClDevices));
  exports.Set("compileOpenCl", Napi::Function::New(env, CompileOpenCl));
}

}  // namespace ciphermax
