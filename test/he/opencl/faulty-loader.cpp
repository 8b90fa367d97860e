// Stands in front of the OpenCL loader, and goes wrong in the way that the environment variable OPENCL_FAULT names.
#include <dlfcn.h>
#include <unistd.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>

namespace {

using Word = std::uintptr_t;

bool Fault(const char* name) {
  const char* fault = std::getenv("OPENCL_FAULT");
  return fault != nullptr && std::strcmp(fault, name) == 0;
}

template <class Result, class... Arguments>
Result Real(const char* name, Arguments... arguments) {
  return reinterpret_cast<Result (*)(Arguments...)>(dlsym(RTLD_NEXT, name))(arguments...);
}

void* Refuse(int* status, int error) {
  *status = error;
  return nullptr;
}

// The sizes of the buffers that are alive.
std::map<void*, Word> buffers;

// Whether they and `more` bytes exceed what OPENCL_FREE_MIB says that other programs have left of the device.
bool Crowded(const char* fault, Word more = 0) {
  const char* mebibytes = std::getenv("OPENCL_FREE_MIB");
  for (const auto& [buffer, size] : buffers) more += size;
  return Fault(fault) && mebibytes != nullptr && more > std::strtoul(mebibytes, nullptr, 10) << 20;
}

// As AMD's runtime does, these commands fail in their events alone: every call about them succeeds.
std::map<void*, int> failed_events;

int FailQuietly(void* queue, void** event, int error) {
  if (event == nullptr) return 0;
  const int status = Real<int>("clEnqueueMarkerWithWaitList", queue, 0U, static_cast<void*>(nullptr), event);
  failed_events[*event] = error;
  return status;
}

}  // namespace

extern "C" {

int clGetPlatformIDs(unsigned room, void* platforms, unsigned* count) {
  return Fault("no-platform") ? -1001 : Real<int>(__func__, room, platforms, count);
}

int clGetDeviceInfo(void* device, unsigned name, Word size, void* answer, Word* answered) {
  const int status = Real<int>(__func__, device, name, size, answer, answered);
  const bool card = Fault("poses-as-gpu") || Fault("opencl-1.1"),
             gpu = card || Fault("integrated") || Fault("opencl-1.0");
  if (gpu && name == 0x1000 && answer != nullptr) *static_cast<std::uint64_t*>(answer) = 4;
  if (gpu && name == 0x1035 && answer != nullptr) *static_cast<std::uint32_t*>(answer) = card ? 0 : 1;
  if (Fault("opencl-1.0") && name == 0x1035) return -30;
  if ((Fault("opencl-1.0") || Fault("opencl-1.1")) && name == 0x102F && answer != nullptr) {
    std::snprintf(static_cast<char*>(answer), size, "OpenCL 1.%d old", card ? 1 : 0);
  }
  if (Fault("small-allocations") && name == 0x1010 && answer != nullptr) *static_cast<std::uint64_t*>(answer) = 8 << 20;
  if (Fault("new-driver") && name == 0x102D && answer != nullptr) *static_cast<char*>(answer) = '#';
  return status;
}

void* clCreateBuffer(void* context, std::uint64_t flags, Word size, void* data, int* status) {
  if (Fault("small-allocations") && size > 8 << 20) return Refuse(status, -61);
  if (Crowded("full-at-allocation", size)) return Refuse(status, -4);
  void* buffer = Real<void*>(__func__, context, flags, size, data, status);
  buffers[buffer] = size;
  return buffer;
}

int clReleaseMemObject(void* buffer) {
  buffers.erase(buffer);
  return Real<int>(__func__, buffer);
}

int clEnqueueWriteBuffer(void* queue, void* buffer, unsigned blocking, Word offset, Word size, const void* data,
                         unsigned count, void* events, void** event) {
  if (Crowded("full-at-first-use")) return -4;
  if (Crowded("quietly-full-at-first-use")) return FailQuietly(queue, event, -4);
  if (Fault("quiet-write") || (Fault("quiet-blocking-write") && blocking)) return FailQuietly(queue, event, -59);
  return Real<int>(__func__, queue, buffer, blocking, offset, size, data, count, events, event);
}

int clEnqueueReadBuffer(void* queue, void* buffer, unsigned blocking, Word offset, Word size, void* data,
                        unsigned count, void* events, void** event) {
  if (Fault("quiet-read")) return FailQuietly(queue, event, -59);
  return Real<int>(__func__, queue, buffer, blocking, offset, size, data, count, events, event);
}

int clGetEventInfo(void* event, unsigned name, Word size, int* answer, Word* answered) {
  const int status = Real<int>(__func__, event, name, size, answer, answered);
  if (name == 0x11D3 && *answer == 0 && failed_events.count(event) > 0) *answer = failed_events[event];
  return status;
}

int clReleaseEvent(void* event) {
  failed_events.erase(event);
  return Real<int>(__func__, event);
}

void* clCreateProgramWithSource(void* context, unsigned count, const char** texts, void* lengths, int* status) {
  const char* broken = "no such program";
  return Real<void*>(__func__, context, count, Fault("compiler") ? &broken : texts, lengths, status);
}

int clEnqueueNDRangeKernel(void* queue, void* kernel, unsigned dimensions, void* offset, Word* global, void* local,
                           unsigned count, void* events, void** event) {
  static int launches = 0;
  if (Fault("lost") || (Fault("lost-in-a-job") && ++launches > 100)) return -5;
  while (Fault("hangs-in-a-job") && ++launches > 100) pause();
  if (Fault("late-allocation")) return -4;
  if (Fault("quiet-kernel")) return FailQuietly(queue, event, -5);
  if (Crowded("full-at-launch")) {
    std::fputs("The card is full.\n", stderr);
    return -4;
  }
  char name[64] = {};
  Real<int>("clGetKernelInfo", kernel, 0x1190U, sizeof name, name, static_cast<Word*>(nullptr));
  // A kernel's name as the fault makes the device skip that kernel.
  if (Fault(name)) return 0;
  if (Fault("one-quiet-kernel") && std::strcmp(name, "inverse_rows") == 0) return FailQuietly(queue, event, -5);
  return Real<int>(__func__, queue, kernel, dimensions, offset, global, local, count, events, event);
}
}
