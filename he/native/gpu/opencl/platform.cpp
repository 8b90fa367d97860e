#include "platform.hpp"

#include <algorithm>
#include <mutex>

namespace ciphermax::gpu::opencl {
namespace {

constexpr Size kLongestLog = 2000;

// Calls a query twice: for the size of its answer, and for the answer.
template <class T, class Query, class... Subject>
std::vector<T> Ask(Query query, Subject... subject) {
  Size bytes = 0;
  Check(query(subject..., 0, nullptr, &bytes), "answer a query");
  std::vector<T> answer(bytes / sizeof(T) + 1);
  Check(query(subject..., bytes, answer.data(), nullptr), "answer a query");
  return answer;
}

// A loader without platforms, or a platform without devices, reports an error, which here is an empty list.
template <class List, class... Subject>
std::vector<Handle> Enumerate(List list, Subject... subject) {
  u32 count = 0;
  if (list(subject..., 0, nullptr, &count) != kSuccess || count == 0) return {};
  std::vector<Handle> handles(count);
  Check(list(subject..., count, handles.data(), nullptr), "be listed");
  return handles;
}

DeviceInfo Describe(const Api& api, Handle platform, Handle id) {
  const auto text = [&](u32 name) { return std::string(Ask<char>(api.get_device_info, id, name).data()); };
  // Narrower answers fill the low bytes of a zeroed word.
  const auto number = [&](u32 name) { return Ask<u64>(api.get_device_info, id, name)[0]; };
  // OpenCL 1.0 does not know these queries, and one such device must not hide the others.
  u32 unified = 0;
  api.get_device_info(id, kDeviceHostUnifiedMemory, sizeof unified, &unified, nullptr);
  u64 doubles = 0;
  api.get_device_info(id, kDeviceDoubleFpConfig, sizeof doubles, &doubles, nullptr);
  return {Ask<char>(api.get_platform_info, platform, kPlatformName).data(), text(kDeviceName),
          text(kDriverVersion) + ", " + text(kDeviceVersion),
          // A simulator claims to be of every type.
          (number(kDeviceType) & (kDeviceTypeGpu | kDeviceTypeCpu)) == kDeviceTypeGpu, unified != 0,
          doubles != 0 ? kUnknownSlowdown : 0, number(kDeviceGlobalMemSize), number(kDeviceMaxMemAllocSize),
          number(kDeviceLocalMemSize), std::min(number(kDeviceMaxWorkGroupSize), number(kDeviceMaxWorkItemSizes))};
}

}  // namespace

std::vector<Device> ListDevices(const Api& api) {
  // Drivers start up at the first query, and not all of them bear two threads doing that at once.
  static std::mutex mutex;
  const std::lock_guard<std::mutex> lock(mutex);
  std::vector<Device> devices;
  for (Handle platform : Enumerate(api.get_platform_ids)) {
    for (Handle id : Enumerate(api.get_device_ids, platform, kDeviceTypeAll)) {
      if (Ask<u32>(api.get_device_info, id, kDeviceAvailable)[0] != 0)
        devices.push_back({platform, id, Describe(api, platform, id)});
    }
  }
  return devices;
}

Context::Context(const std::string& library, Size index) : api_(library) {
  const Device device = ListDevices(api_).at(index);
  device_ = device.id;
  const std::intptr_t properties[] = {kContextPlatform, reinterpret_cast<std::intptr_t>(device.platform), 0};
  context_ = Create("be opened", api_.release_context, api_.create_context, properties, 1, &device_, nullptr, nullptr);
}

void Context::Build(Handle program) const {
  const Status status = api_.build_program(program, 1, &device_, "-cl-std=CL1.2", nullptr, nullptr);
  if (status != kBuildProgramFailure) return Check(status, "build the kernels");
  const std::string log = Ask<char>(api_.get_program_build_info, program, device_, kProgramBuildLog).data();
  throw Failure("DEVICE_FAILED", "The OpenCL driver did not compile the kernels. Update it, or use --device cpu.\n" +
                                     log.substr(0, kLongestLog));
}

Binary Context::Compile(const std::string& source) const {
  const char* text = source.c_str();
  const Owned program = Create("read the kernels", api_.release_program, api_.create_program_with_source,
                               context_.get(), 1, &text, nullptr);
  Build(program.get());
  Binary binary(Ask<Size>(api_.get_program_info, program.get(), kProgramBinarySizes)[0]);
  std::uint8_t* bytes = binary.data();
  Check(api_.get_program_info(program.get(), kProgramBinaries, sizeof bytes, &bytes, nullptr), "save the kernels");
  return binary;
}

Owned Context::LoadProgram(const Binary& binary) const {
  const std::uint8_t* bytes = binary.data();
  const Size size = binary.size();
  Owned program = Create("load the kernels", api_.release_program, api_.create_program_with_binary, context_.get(), 1,
                         &device_, &size, &bytes, nullptr);
  Build(program.get());
  return program;
}

Owned Context::CreateQueue() const {
  return Create("open a queue", api_.release_command_queue, api_.create_command_queue, context_.get(), device_, 0);
}

Owned Context::TryBuffer(Size bytes, Status& status) const {
  return {api_.create_buffer(context_.get(), kMemReadWrite, bytes, nullptr, &status), api_.release_mem_object};
}

Owned Context::CreateBuffer(Size bytes) const {
  return Create("allocate a buffer", api_.release_mem_object, api_.create_buffer, context_.get(), kMemReadWrite, bytes,
                nullptr);
}

}  // namespace ciphermax::gpu::opencl
