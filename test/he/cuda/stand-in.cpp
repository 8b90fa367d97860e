// A stand-in for NVIDIA's driver, with one card that runs translated PTX on the CPU. It is stricter than a real one:
// a call that breaks a rule of the API aborts the process, and queued work is put off for as long as the API allows,
// so that memory which is reused or freed too early shows.
//
// CUDA_STAND_IN_KERNELS is the folder of the translated modules, CUDA_CARD_MIB the card's memory, CUDA_FREE_MIB what
// other programs have left of it, and CUDA_FAULT one of the names that `Is` is asked for below.
#include <cuda.h>
#include <dlfcn.h>

#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "kernel.hpp"

#define DEMAND(condition)                                                                        \
  do {                                                                                           \
    if (!(condition)) {                                                                          \
      std::fprintf(stderr, "Line %d of the stand-in driver demands %s\n", __LINE__, #condition); \
      std::abort();                                                                              \
    }                                                                                            \
  } while (false)

// Every call on a context needs it current, and fails once the card is lost.
#define ENTER(object)                                            \
  DEMAND(!current.empty() && (object)->owner == current.back()); \
  CUctx_st& context = *current.back();                           \
  if (context.error != CUDA_SUCCESS) return context.error

using Work = std::function<void()>;
using Ranges = std::map<CUdeviceptr, std::size_t>;

struct Owned {
  CUctx_st* owner = nullptr;
};
struct CUfunc_st : Owned {
  const Kernel* kernel = nullptr;
  std::string name;
};
struct CUmod_st : Owned {
  void* library = nullptr;
  std::map<std::string, CUfunc_st> functions;
};
struct CUgraph_st : Owned {
  std::vector<Work> launches;
};
struct CUgraphExec_st : CUgraph_st {};
struct CUevent_st : Owned {
  std::size_t after = 0;  // So much of the queue must have run.
  int queries = 0;
};
struct CUstream_st : Owned {
  std::unique_ptr<CUgraph_st> capture;
};
struct CUctx_st : Owned {
  CUresult error = CUDA_SUCCESS;
  Ranges memory, pinned;
  std::unique_ptr<CUmod_st> module;
  std::unique_ptr<CUstream_st> stream;
  std::deque<Work> queue;
  std::size_t done = 0, launches = 0;
  int handles = 0;  // Events and graphs.

  CUresult RunTo(std::size_t end) {
    for (; done < end && error == CUDA_SUCCESS; done++, queue.pop_front()) queue.front()();
    return error;
  }
  std::size_t End() const { return done + queue.size(); }
};

namespace {

// More than the check of a device takes, and fewer than a softmax.
constexpr std::size_t kLaunchesBeforeLoss = 200;
constexpr std::size_t kAlignment = 256, kMostPoisonedBytes = 1 << 24;

thread_local std::vector<CUctx_st*> current;
std::atomic<bool> started;
std::atomic<std::size_t> used_bytes;
std::atomic<int> losses;

std::string Setting(const char* name) { return std::getenv(name) != nullptr ? std::getenv(name) : ""; }
bool Is(const std::string& fault) { return Setting("CUDA_FAULT") == fault; }
std::size_t Bytes(const char* name, std::size_t otherwise) {
  return Setting(name).empty() ? otherwise : std::stoul(Setting(name)) << 20;
}
std::size_t CardBytes() { return Bytes("CUDA_CARD_MIB", std::size_t{1} << 30); }
CUctx_st* Top() { return current.empty() ? nullptr : current.back(); }

bool Within(const Ranges& ranges, CUdeviceptr start, std::size_t bytes) {
  const auto above = ranges.upper_bound(start);
  return above != ranges.begin() && start + bytes <= std::prev(above)->first + std::prev(above)->second;
}

void* Host(CUdeviceptr address) { return reinterpret_cast<void*>(address); }  // NOLINT(performance-no-int-to-ptr)

CUdeviceptr Allocate(Ranges& ranges, std::size_t bytes) {
  void* memory = nullptr;
  DEMAND(bytes > 0 && posix_memalign(&memory, kAlignment, bytes) == 0);
  if (bytes <= kMostPoisonedBytes) std::memset(memory, 0xA5, bytes);
  return ranges.emplace(reinterpret_cast<CUdeviceptr>(memory), bytes).first->first;
}

template <class T>
T* Made() {
  T* object = new T;
  object->owner = Top();
  return object;
}

template <class T>
CUresult Destroy(T* handle) {
  DEMAND(handle->owner == Top());
  Top()->handles--;
  delete handle;
  return Top()->error;
}

void Run(CUctx_st& context, const CUfunc_st& function, std::vector<CUdeviceptr> values, Dimensions grid,
         unsigned threads) {
  const bool late = ++context.launches > kLaunchesBeforeLoss;
  if (Is("lost") || (late && (Is("lost-once") || Is("lost-for-good")) && losses++ == 0)) {
    context.error = CUDA_ERROR_LAUNCH_FAILED;
    return;
  }
  if (Is(function.name)) return;
  std::vector<void*> arguments;
  for (CUdeviceptr& value : values) {
    // Our kernels' only arguments of this size are pointers.
    const bool pointer = function.kernel->argument_bytes[arguments.size()] == sizeof value && value != 0;
    DEMAND(!pointer || Within(context.memory, value, 1));
    arguments.push_back(&value);
  }
  // A card promises no order of blocks, so they run backwards.
  for (unsigned i = grid.x * grid.y * grid.z; i-- > 0;) {
    const Dimensions block{i % grid.x, i / grid.x % grid.y, i / grid.x / grid.y};
    const bool same_barriers = function.kernel->run_block(arguments.data(), block, grid, threads);
    DEMAND(same_barriers);
  }
}

}  // namespace

CUresult cuInit(unsigned flags) {
  DEMAND(flags == 0);
  if (Is("no-card")) return CUDA_ERROR_NO_DEVICE;
  if (Is("mismatch")) return CUDA_ERROR_SYSTEM_DRIVER_MISMATCH;
  started = true;
  return CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* version) {
  *version = Is("old-driver") ? 11080 : 12000;
  return CUDA_SUCCESS;
}

CUresult cuGetErrorString(CUresult error, const char** text) {
  static const std::map<CUresult, const char*> texts{{CUDA_ERROR_OUT_OF_MEMORY, "out of memory"},
                                                     {CUDA_ERROR_LAUNCH_FAILED, "launch failure"}};
  *text = texts.count(error) != 0 ? texts.at(error) : nullptr;
  return *text != nullptr ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

CUresult cuDeviceGetCount(int* count) {
  DEMAND(started);
  *count = 1;
  return CUDA_SUCCESS;
}

// A device's handle need not be its index.
constexpr CUdevice kCard = 7;

CUresult cuDeviceGet(CUdevice* device, int index) {
  DEMAND(started && index == 0);
  *device = kCard;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetName(char* name, int length, CUdevice device) {
  DEMAND(device == kCard);
  std::snprintf(name, length, "Stand-in");
  return CUDA_SUCCESS;
}

CUresult cuDeviceTotalMem(std::size_t* bytes, CUdevice device) {
  DEMAND(device == kCard);
  *bytes = CardBytes();
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice device) {
  const std::map<CUdevice_attribute, int> values{
      {CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_BLOCK, 1024},
      {CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK, 48 << 10},
      {CU_DEVICE_ATTRIBUTE_INTEGRATED, 0},
      {CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, Is("old-card") ? 5 : 8},
      {CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, Is("old-card") ? 2 : 9},
      {CU_DEVICE_ATTRIBUTE_SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO, Is("fast-doubles") ? 2 : 64}};
  DEMAND(device == kCard && values.count(attribute) != 0);
  *value = values.at(attribute);
  return CUDA_SUCCESS;
}

CUresult cuCtxCreate(CUcontext* context, unsigned flags, CUdevice device) {
  // A context that is left on a thread would be in the way of another library.
  DEMAND(device == kCard && flags == 0 && current.empty());
  if (Is("lost-for-good") && losses > 0) return CUDA_ERROR_LAUNCH_FAILED;
  if (Is("no-room-for-a-context")) return CUDA_ERROR_OUT_OF_MEMORY;
  *context = new CUctx_st;
  (*context)->owner = *context;
  current.push_back(*context);
  return CUDA_SUCCESS;
}

CUresult cuCtxDestroy(CUcontext context) {
  DEMAND(context->handles == 0 && current.empty());
  for (const auto& [address, bytes] : context->memory) used_bytes -= bytes;
  for (const Ranges* ranges : {&context->memory, &context->pinned}) {
    for (const auto& [address, bytes] : *ranges) std::free(Host(address));
  }
  delete context;
  return CUDA_SUCCESS;
}

CUresult cuCtxPushCurrent(CUcontext context) {
  DEMAND(context->owner == context);
  current.push_back(context);
  return CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext* context) {
  DEMAND(!current.empty());
  *context = current.back();
  current.pop_back();
  return CUDA_SUCCESS;
}

// The module's file is named by the FNV-1a hash of its PTX.
CUresult cuModuleLoadDataEx(CUmodule* module, const void* image, unsigned count, CUjit_option* options, void** values) {
  ENTER(Top());
  DEMAND(count == 2 && options[0] == CU_JIT_ERROR_LOG_BUFFER && options[1] == CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES);
  const std::string ptx = static_cast<const char*>(image);
  DEMAND(ptx.find("\n.version 8.0\n.target sm_60\n") != std::string::npos);
  std::uint32_t hash = 2166136261;
  for (const unsigned char byte : ptx) hash = (hash ^ byte) * 16777619;
  const std::string path = Setting("CUDA_STAND_IN_KERNELS") + "/" + std::to_string(hash) + ".so";
  void* library = dlopen(path.c_str(), RTLD_NOW);
  if (library == nullptr || Is("compiler")) {
    const char* log = library == nullptr ? dlerror() : "ptxas fatal: unsupported version";
    std::snprintf(static_cast<char*>(values[0]), reinterpret_cast<std::size_t>(values[1]), "%s", log);
    return CUDA_ERROR_INVALID_PTX;
  }
  context.module.reset(*module = Made<CUmod_st>());
  context.module->library = library;
  return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  ENTER(module);
  const auto* kernel = static_cast<const Kernel*>(dlsym(module->library, name));
  if (kernel == nullptr) return CUDA_ERROR_NOT_FOUND;
  DEMAND(kernel->shared_bytes <= 48 << 10);
  *function = &(module->functions[name] = {{&context}, kernel, name});
  return CUDA_SUCCESS;
}

CUresult cuMemAlloc(CUdeviceptr* address, std::size_t bytes) {
  ENTER(Top());
  DEMAND(!context.stream || !context.stream->capture);
  if (used_bytes + bytes > Bytes("CUDA_FREE_MIB", CardBytes())) return CUDA_ERROR_OUT_OF_MEMORY;
  used_bytes += bytes;
  *address = Allocate(context.memory, bytes);
  return CUDA_SUCCESS;
}

// It does not wait for the queue, as a real one mostly does and need not.
CUresult cuMemFree(CUdeviceptr address) {
  ENTER(Top());
  DEMAND(context.memory.count(address) != 0);
  used_bytes -= context.memory.extract(address).mapped();
  std::free(Host(address));
  return CUDA_SUCCESS;
}

CUresult cuMemAllocHost(void** memory, std::size_t bytes) {
  ENTER(Top());
  *memory = Host(Allocate(context.pinned, bytes));
  return CUDA_SUCCESS;
}

CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void* from, std::size_t bytes, CUstream stream) {
  ENTER(stream);
  DEMAND(!stream->capture && Within(context.pinned, reinterpret_cast<CUdeviceptr>(from), bytes));
  context.queue.emplace_back([=, &context] {
    DEMAND(Within(context.memory, to, bytes));
    std::memcpy(Host(to), from, bytes);
  });
  return CUDA_SUCCESS;
}

CUresult cuMemcpyDtoHAsync(void* to, CUdeviceptr from, std::size_t bytes, CUstream stream) {
  ENTER(stream);
  DEMAND(!stream->capture && Within(context.memory, from, bytes));
  context.queue.emplace_back([=] { std::memcpy(to, Host(from), bytes); });
  return CUDA_SUCCESS;
}

CUresult cuStreamCreate(CUstream* stream, unsigned flags) {
  ENTER(Top());
  DEMAND(flags == CU_STREAM_NON_BLOCKING && !context.stream);
  context.stream.reset(*stream = Made<CUstream_st>());
  return CUDA_SUCCESS;
}

CUresult cuStreamSynchronize(CUstream stream) {
  ENTER(stream);
  DEMAND(!stream->capture);
  return context.RunTo(context.End());
}

CUresult cuEventCreate(CUevent* event, unsigned flags) {
  ENTER(Top());
  DEMAND(flags == CU_EVENT_DISABLE_TIMING);
  context.handles++;
  *event = Made<CUevent_st>();
  return CUDA_SUCCESS;
}

CUresult cuEventDestroy(CUevent event) { return Destroy(event); }

CUresult cuEventRecord(CUevent event, CUstream stream) {
  ENTER(stream);
  DEMAND(event->owner == &context && !stream->capture);
  event->after = context.End();
  return CUDA_SUCCESS;
}

// Asking often enough lets the card get there.
CUresult cuEventQuery(CUevent event) {
  ENTER(event);
  return event->after <= context.done || ++event->queries > 64 ? context.RunTo(event->after) : CUDA_ERROR_NOT_READY;
}

CUresult cuEventSynchronize(CUevent event) {
  ENTER(event);
  return context.RunTo(event->after);
}

CUresult cuLaunchKernel(CUfunction function, unsigned x, unsigned y, unsigned z, unsigned threads, unsigned threads_y,
                        unsigned threads_z, unsigned shared_bytes, CUstream stream, void** arguments, void** extra) {
  ENTER(stream);
  DEMAND(function->owner == &context && shared_bytes == 0 && extra == nullptr);
  DEMAND(x >= 1 && x < 1U << 31 && y >= 1 && y < 1 << 16 && z >= 1 && z < 1 << 16);
  DEMAND(threads == function->kernel->most_threads && threads <= 1024 && threads_y == 1 && threads_z == 1);
  std::vector<CUdeviceptr> values;
  for (const unsigned char* bytes = function->kernel->argument_bytes; *bytes != 0; bytes++) {
    std::memcpy(&values.emplace_back(), *arguments++, *bytes);
  }
  Work work = [=, &context] { Run(context, *function, values, {x, y, z}, threads); };
  if (stream->capture) {
    stream->capture->launches.push_back(std::move(work));
  } else {
    context.queue.push_back(std::move(work));
  }
  return CUDA_SUCCESS;
}

CUresult cuStreamBeginCapture(CUstream stream, CUstreamCaptureMode /*mode*/) {
  ENTER(stream);
  DEMAND(!stream->capture);
  stream->capture.reset(Made<CUgraph_st>());
  return CUDA_SUCCESS;
}

CUresult cuStreamEndCapture(CUstream stream, CUgraph* graph) {
  ENTER(stream);
  DEMAND(stream->capture);
  context.handles++;
  *graph = stream->capture.release();
  return CUDA_SUCCESS;
}

CUresult cuGraphInstantiateWithFlags(CUgraphExec* instance, CUgraph graph, unsigned long long flags) {
  ENTER(graph);
  DEMAND(flags == 0);
  context.handles++;
  *instance = Made<CUgraphExec_st>();
  (*instance)->launches = graph->launches;
  return CUDA_SUCCESS;
}

CUresult cuGraphLaunch(CUgraphExec instance, CUstream stream) {
  ENTER(stream);
  DEMAND(instance->owner == &context && !stream->capture);
  context.queue.insert(context.queue.end(), instance->launches.begin(), instance->launches.end());
  return CUDA_SUCCESS;
}

CUresult cuGraphDestroy(CUgraph graph) { return Destroy(graph); }
CUresult cuGraphExecDestroy(CUgraphExec instance) { return Destroy(instance); }
