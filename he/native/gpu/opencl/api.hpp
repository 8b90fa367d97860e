// The part of OpenCL 1.2 that the back end calls.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "../driver.hpp"
#include "../library.hpp"

namespace ciphermax::gpu::opencl {

using Status = std::int32_t;
using Handle = void*;

// The standard's constants, without their CL_ prefix.
enum : Status {
  kSuccess = 0,
  kMemObjectAllocationFailure = -4,
  kOutOfResources = -5,
  kOutOfHostMemory = -6,
  kBuildProgramFailure = -11,
  kInvalidBufferSize = -61,
};
enum : u32 {
  kPlatformName = 0x0902,
  kDeviceType = 0x1000,
  kDeviceMaxWorkGroupSize = 0x1004,
  kDeviceMaxWorkItemSizes = 0x1005,
  kDeviceMaxMemAllocSize = 0x1010,
  kDeviceGlobalMemSize = 0x101F,
  kDeviceLocalMemSize = 0x1023,
  kDeviceAvailable = 0x1027,
  kDeviceName = 0x102B,
  kDriverVersion = 0x102D,
  kDeviceVersion = 0x102F,
  kDeviceDoubleFpConfig = 0x1032,
  kDeviceHostUnifiedMemory = 0x1035,
  kContextPlatform = 0x1084,
  kProgramBinarySizes = 0x1165,
  kProgramBinaries = 0x1166,
  kProgramBuildLog = 0x1183,
  kEventCommandExecutionStatus = 0x11D3,
};
constexpr u64 kDeviceTypeCpu = 2, kDeviceTypeGpu = 4, kDeviceTypeAll = 0xFFFFFFFF, kMemReadWrite = 1;

struct Api : Library {
  explicit Api(const std::string& name) : Library(name, "OpenCL loader") {}

  using Query = Status (*)(Handle, u32, Size, void*, Size*);
  using Call = Status (*)(Handle);
  template <class Data>
  using Transfer = Status (*)(Handle, Handle, u32, Size, Size, Data*, u32, const Handle*, Handle*);

  Status (*get_platform_ids)(u32, Handle*, u32*) = Find("clGetPlatformIDs");
  Status (*get_device_ids)(Handle, u64, u32, Handle*, u32*) = Find("clGetDeviceIDs");
  Query get_platform_info = Find("clGetPlatformInfo");
  Query get_device_info = Find("clGetDeviceInfo");
  Query get_program_info = Find("clGetProgramInfo");
  Query get_event_info = Find("clGetEventInfo");
  Status (*get_program_build_info)(Handle, Handle, u32, Size, void*, Size*) = Find("clGetProgramBuildInfo");

  Handle (*create_context)(const std::intptr_t*, u32, const Handle*, void*, void*, Status*) = Find("clCreateContext");
  Handle (*create_command_queue)(Handle, Handle, u64, Status*) = Find("clCreateCommandQueue");
  Handle (*create_buffer)(Handle, u64, Size, void*, Status*) = Find("clCreateBuffer");
  Handle (*create_program_with_source)(Handle, u32, const char**, const Size*,
                                       Status*) = Find("clCreateProgramWithSource");
  Handle (*create_program_with_binary)(Handle, u32, const Handle*, const Size*, const std::uint8_t**, Status*,
                                       Status*) = Find("clCreateProgramWithBinary");
  Status (*build_program)(Handle, u32, const Handle*, const char*, void*, void*) = Find("clBuildProgram");
  Handle (*create_kernel)(Handle, const char*, Status*) = Find("clCreateKernel");
  Status (*set_kernel_arg)(Handle, u32, Size, const void*) = Find("clSetKernelArg");

  Status (*enqueue_kernel)(Handle, Handle, u32, const Size*, const Size*, const Size*, u32, const Handle*,
                           Handle*) = Find("clEnqueueNDRangeKernel");
  Transfer<void> enqueue_read = Find("clEnqueueReadBuffer");
  Transfer<const void> enqueue_write = Find("clEnqueueWriteBuffer");
  Status (*wait_for_events)(u32, const Handle*) = Find("clWaitForEvents");
  Call flush = Find("clFlush");
  Call finish = Find("clFinish");

  Call release_context = Find("clReleaseContext");
  Call release_command_queue = Find("clReleaseCommandQueue");
  Call release_mem_object = Find("clReleaseMemObject");
  Call release_program = Find("clReleaseProgram");
  Call release_kernel = Find("clReleaseKernel");
  Call release_event = Find("clReleaseEvent");
};

// An OpenCL object with the call that releases it.
using Owned = std::unique_ptr<void, std::function<Status(Handle)>>;

inline bool IsOutOfMemory(Status status) {
  return status == kMemObjectAllocationFailure || status == kOutOfHostMemory || status == kInvalidBufferSize;
}

// OUT_OF_MEMORY or DEVICE_FAILED. `action` completes "The device could not".
Failure FailureOf(Status status, const char* action);

inline void Check(Status status, const char* action) {
  if (status != kSuccess) throw FailureOf(status, action);
}

// Calls one of the functions that return an object and report through their last argument.
template <class Function, class... Arguments>
Owned Create(const char* action, Api::Call release, Function create, Arguments... arguments) {
  Status status = kSuccess;
  Owned object(create(arguments..., &status), release);
  Check(status, action);
  return object;
}

}  // namespace ciphermax::gpu::opencl
