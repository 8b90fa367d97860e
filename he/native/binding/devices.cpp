#include "devices.hpp"

#include "../cpu/cpu_backend.hpp"
#include "../cpu/dispatch.hpp"
#include "../gpu/cuda/cuda_driver.hpp"
#include "../gpu/gpu_backend.hpp"
#include "../gpu/idle_driver.hpp"
#include "../gpu/opencl/opencl_driver.hpp"

namespace ciphermax {
namespace {

namespace cuda = gpu::cuda;
namespace opencl = gpu::opencl;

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

Napi::Object AddEntry(Napi::Array& list, const gpu::DeviceInfo& device) {
  const Napi::Object entry = Napi::Object::New(list.Env());
  entry.Set("index", list.Length());
  entry.Set("platform", device.platform);
  entry.Set("name", device.name);
  entry.Set("driver", device.driver);
  entry.Set("gpu", device.gpu);
  entry.Set("sharesHostMemory", device.shares_host_memory);
  entry.Set("doublesSlowdown", device.doubles_slowdown);
  entry.Set("memoryBytes", device.memory_bytes);
  entry.Set("largestAllocation", device.largest_allocation);
  entry.Set("localBytes", device.local_bytes);
  entry.Set("largestGroup", device.largest_group);
  list.Set(list.Length(), entry);
  return entry;
}

Napi::Value OpenClDevices(const Napi::CallbackInfo& info) {
  return Guarded(info.Env(), [&] {
    Napi::Array list = Napi::Array::New(info.Env());
    for (const opencl::Device& device : opencl::ListDevices(opencl::Api(TextOf(info[0])))) AddEntry(list, device.info);
    return list;
  });
}

Napi::Value CudaDevices(const Napi::CallbackInfo& info) {
  return Guarded(info.Env(), [&] {
    Napi::Array list = Napi::Array::New(info.Env());
    for (const cuda::Card& card : cuda::ListCards(TextOf(info[0]))) {
      const Napi::Object entry = AddEntry(list, card.info);
      entry.Set("capability", card.capability);
      entry.Set("driverVersion", card.driver_version);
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

std::unique_ptr<gpu::Driver> OpenDriver(const Napi::Object& options, std::size_t group) {
  const std::string driver = TextOf(options.Get("driver"));
  if (driver == "idle") return std::make_unique<gpu::IdleDriver>();
  const std::string library = TextOf(options.Get("library"));
  const std::size_t index = SizeOf(options.Get("index"));
  const Napi::Uint8Array program = BytesOf(options.Get("program"));
  const std::uint8_t *start = program.Data(), *end = start + program.ByteLength();
  if (driver == "cuda") return cuda::OpenDriver(library, index, {start, end}, group);
  Require(driver == "opencl", "no such driver");
  return opencl::OpenDriver(library, index, {start, end}, group);
}

std::unique_ptr<Backend> OpenGpu(RingSpec ring, const Napi::Object& options) {
  const gpu::Settings settings{SizeOf(options.Get("group")), SizeOf(options.Get("tile")),
                               SizeOf(options.Get("slabBytes")) / sizeof(u64), SizeOf(options.Get("slabs")),
                               options.Get("doubles").ToBoolean()};
  const auto too_wide = [](u64 q) { return BitLength(q) > gpu::kMostBitsForDoubles; };
  Require(!settings.doubles || std::none_of(ring.primes.begin(), ring.primes.end(), too_wide),
          "a prime is too wide for doubles");
  const auto divides_degree = [&](std::size_t size) { return size > 0 && ring.degree() % size == 0; };
  Require(divides_degree(settings.group) && divides_degree(settings.tile), "groups and tiles must divide N");
  Require(settings.slabs >= 1 && settings.slabs <= gpu::kSlabs, "wrong number of slabs");
  return std::make_unique<gpu::GpuBackend>(std::move(ring), OpenDriver(options, settings.group), settings);
}

}  // namespace

std::unique_ptr<Backend> OpenBackend(RingSpec ring, const Napi::Object& options) {
  if (options.Has("driver")) return OpenGpu(std::move(ring), options);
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
  exports.Set("cudaDevices", Napi::Function::New(env, CudaDevices));
  exports.Set("compileOpenCl", Napi::Function::New(env, CompileOpenCl));
}

}  // namespace ciphermax
