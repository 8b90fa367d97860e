// The part of NVIDIA's driver API that the back end calls. test/he/cuda/declarations.cpp holds it to NVIDIA's header.
#pragma once

#include "../driver.hpp"
#include "../library.hpp"

struct CUctx_st;
struct CUmod_st;
struct CUfunc_st;
struct CUstream_st;
struct CUevent_st;
struct CUgraph_st;
struct CUgraphExec_st;

namespace ciphermax::gpu::cuda {

// What the header declares as an enumeration.
using Enum = unsigned;
using Result = Enum;
using Address = unsigned long long;

// Our name, the header's, and the value.
#define CIPHERMAX_CUDA_CONSTANTS(X)                                                  \
  X(kSuccess, CUDA_SUCCESS, 0)                                                       \
  X(kOutOfMemory, CUDA_ERROR_OUT_OF_MEMORY, 2)                                       \
  X(kNoDevice, CUDA_ERROR_NO_DEVICE, 100)                                            \
  X(kNotReady, CUDA_ERROR_NOT_READY, 600)                                            \
  X(kMaxThreadsPerBlock, CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_BLOCK, 1)               \
  X(kMaxSharedMemory, CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK, 8)            \
  X(kIntegrated, CU_DEVICE_ATTRIBUTE_INTEGRATED, 18)                                 \
  X(kCapabilityMajor, CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, 75)              \
  X(kCapabilityMinor, CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, 76)              \
  X(kDoublesSlowdown, CU_DEVICE_ATTRIBUTE_SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO, 87) \
  X(kJitErrorLog, CU_JIT_ERROR_LOG_BUFFER, 5)                                        \
  X(kJitErrorLogBytes, CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES, 6)                        \
  X(kStreamNonBlocking, CU_STREAM_NON_BLOCKING, 1)                                   \
  X(kEventWithoutTiming, CU_EVENT_DISABLE_TIMING, 2)                                 \
  X(kCaptureRelaxed, CU_STREAM_CAPTURE_MODE_RELAXED, 2)

// Our name, the library's, and the parameters. Each returns a Result.
#define CIPHERMAX_CUDA_CALLS(X)                                                                               \
  X(init, cuInit, unsigned)                                                                                   \
  X(driver_version, cuDriverGetVersion, int*)                                                                 \
  X(error_string, cuGetErrorString, Result, const char**)                                                     \
  X(device_count, cuDeviceGetCount, int*)                                                                     \
  X(device_at, cuDeviceGet, int*, int)                                                                        \
  X(device_name, cuDeviceGetName, char*, int, int)                                                            \
  X(device_memory, cuDeviceTotalMem_v2, Size*, int)                                                           \
  X(device_attribute, cuDeviceGetAttribute, int*, Enum, int)                                                  \
  X(create_context, cuCtxCreate_v2, CUctx_st**, unsigned, int)                                                \
  X(destroy_context, cuCtxDestroy_v2, CUctx_st*)                                                              \
  X(push_context, cuCtxPushCurrent_v2, CUctx_st*)                                                             \
  X(pop_context, cuCtxPopCurrent_v2, CUctx_st**)                                                              \
  X(load_module, cuModuleLoadDataEx, CUmod_st**, const void*, unsigned, Enum*, void**)                        \
  X(find_function, cuModuleGetFunction, CUfunc_st**, CUmod_st*, const char*)                                  \
  X(allocate, cuMemAlloc_v2, Address*, Size)                                                                  \
  X(free, cuMemFree_v2, Address)                                                                              \
  X(allocate_pinned, cuMemAllocHost_v2, void**, Size)                                                         \
  X(copy_to_device, cuMemcpyHtoDAsync_v2, Address, const void*, Size, CUstream_st*)                           \
  X(copy_to_host, cuMemcpyDtoHAsync_v2, void*, Address, Size, CUstream_st*)                                   \
  X(create_stream, cuStreamCreate, CUstream_st**, unsigned)                                                   \
  X(await_stream, cuStreamSynchronize, CUstream_st*)                                                          \
  X(create_event, cuEventCreate, CUevent_st**, unsigned)                                                      \
  X(destroy_event, cuEventDestroy_v2, CUevent_st*)                                                            \
  X(record_event, cuEventRecord, CUevent_st*, CUstream_st*)                                                   \
  X(query_event, cuEventQuery, CUevent_st*)                                                                   \
  X(await_event, cuEventSynchronize, CUevent_st*)                                                             \
  X(launch, cuLaunchKernel, CUfunc_st*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, \
    CUstream_st*, void**, void**)                                                                             \
  X(begin_capture, cuStreamBeginCapture_v2, CUstream_st*, Enum)                                               \
  X(end_capture, cuStreamEndCapture, CUstream_st*, CUgraph_st**)                                              \
  X(instantiate_graph, cuGraphInstantiateWithFlags, CUgraphExec_st**, CUgraph_st*, unsigned long long)        \
  X(destroy_graph, cuGraphDestroy, CUgraph_st*)                                                               \
  X(launch_graph, cuGraphLaunch, CUgraphExec_st*, CUstream_st*)                                               \
  X(destroy_instance, cuGraphExecDestroy, CUgraphExec_st*)

#define CIPHERMAX_DEFINE(name, theirs, value) constexpr Enum name = value;
CIPHERMAX_CUDA_CONSTANTS(CIPHERMAX_DEFINE)
#undef CIPHERMAX_DEFINE

struct Api : Library {
  explicit Api(const std::string& name) : Library(name, "NVIDIA driver of release 525 or later") {}

#define CIPHERMAX_FIND(name, symbol, ...) std::add_pointer_t<Result(__VA_ARGS__)> name = Find(#symbol);
  CIPHERMAX_CUDA_CALLS(CIPHERMAX_FIND)
#undef CIPHERMAX_FIND

  // As in "CUDA error 2: out of memory".
  std::string Explain(Result result) const {
    const char* text = nullptr;
    error_string(result, &text);
    return "CUDA error " + std::to_string(result) + (text != nullptr ? std::string(": ") + text : "");
  }

  // Throws OUT_OF_MEMORY or DEVICE_FAILED. `action` completes "The card could not".
  void Check(Result result, const char* action) const {
    if (result == kSuccess) return;
    const std::string what = std::string("could not ") + action + " (" + Explain(result) + "). ";
    if (result == kOutOfMemory) {
      throw Failure("OUT_OF_MEMORY", "The CUDA card ran out of memory and " + what +
                                         "Stop other programs that use it, or lower CIPHERMAX_DEVICE_MEMORY.");
    }
    throw Failure("DEVICE_FAILED", "The CUDA card " + what + "Check it with nvidia-smi, or use --device cpu.");
  }
};

}  // namespace ciphermax::gpu::cuda
