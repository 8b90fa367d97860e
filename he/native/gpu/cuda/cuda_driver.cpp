#include "cuda_driver.hpp"

#include <algorithm>
#include <cstring>

#include "api.hpp"

namespace ciphermax::gpu::cuda {
namespace {

// 32 MiB in all, which a card's bus empties in about a millisecond.
constexpr Size kChunks = 8, kChunkBytes = Size{4} << 20;
constexpr Size kLongestLog = 2000;

Card Describe(const Api& api, int index) {
  const auto ask = [&](Result result) { api.Check(result, "answer a query"); };
  int device = 0, version = 0;
  ask(api.device_at(&device, index));
  ask(api.driver_version(&version));
  std::array<char, 256> name{};
  ask(api.device_name(name.data(), name.size() - 1, device));
  Size memory = 0;
  ask(api.device_memory(&memory, device));
  const auto attribute = [&](Enum which) {
    int value = 0;
    ask(api.device_attribute(&value, which, device));
    return static_cast<u64>(value);
  };
  const int major = version / 1000, minor = version % 1000 / 10;
  const std::string driver = "for CUDA " + std::to_string(major) + "." + std::to_string(minor);
  return {
      {"CUDA", name.data(), driver, true, attribute(kIntegrated) != 0, static_cast<int>(attribute(kDoublesSlowdown)),
       memory, memory, attribute(kMaxSharedMemory), attribute(kMaxThreadsPerBlock)},
      static_cast<double>(attribute(kCapabilityMajor) * 10 + attribute(kCapabilityMinor)) / 10,
      (major * 10 + minor) / 10.0};
}

// It is our own and not the card's primary one, so that a failure ends with it and spoils nothing for another library
// in the process. Destroying it frees the module, the stream and all memory.
class Context {
 public:
  Context(const std::string& library, Size index) : api(library) {
    int device = 0;
    api.Check(api.init(0), "be opened");
    api.Check(api.device_at(&device, static_cast<int>(index)), "be opened");
    api.Check(api.create_context(&handle_, 0, device), "be opened");
    CUctx_st* popped = nullptr;
    api.pop_context(&popped);
  }
  ~Context() { api.destroy_context(handle_); }
  Context(const Context&) = delete;
  Context& operator=(const Context&) = delete;

  // Calls need the context on their thread, which may serve other contexts in between.
  class Current {
   public:
    explicit Current(const Context& context) : api_(context.api), pushed_(api_.push_context(context.handle_)) {}
    ~Current() {
      CUctx_st* popped = nullptr;
      if (pushed_ == kSuccess) api_.pop_context(&popped);
    }
    Current(const Current&) = delete;
    Current& operator=(const Current&) = delete;

    Result pushed() const { return pushed_; }

   private:
    const Api& api_;
    const Result pushed_;
  };

  template <class Function, class... Arguments>
  Result Try(Function call, Arguments... arguments) const {
    const Current current(*this);
    return current.pushed() == kSuccess ? call(arguments...) : current.pushed();
  }
  template <class Function, class... Arguments>
  void Call(const char* action, Function call, Arguments... arguments) const {
    api.Check(Try(call, arguments...), action);
  }

  const Api api;

 private:
  CUctx_st* handle_ = nullptr;
};

// A kernel's failure shows at every later call, so one event after a batch is enough.
class Event : public Command {
 public:
  explicit Event(const Context& context) : context_(context) {
    context.Call("mark its progress", context.api.create_event, &handle_, kEventWithoutTiming);
  }
  ~Event() override { context_.Try(context_.api.destroy_event, handle_); }
  Event(const Event&) = delete;
  Event& operator=(const Event&) = delete;

  void Record(CUstream_st* stream) { context_.Call("do its work", context_.api.record_event, handle_, stream); }
  bool HasEnded() override {
    const Result result = context_.Try(context_.api.query_event, handle_);
    if (result != kNotReady) context_.api.Check(result, "do its work");
    return result == kSuccess;
  }
  void Await() override { context_.Call("do its work", context_.api.await_event, handle_); }

 private:
  const Context& context_;
  CUevent_st* handle_ = nullptr;
};

// A copy from ordinary memory may make the host wait for the whole queue, so uploads pass through a ring of pinned
// chunks. A chunk is filled again only after the card has read it.
class Staging {
 public:
  explicit Staging(const Context& context) : context_(context) {
    context.Call("pin memory of the host", context.api.allocate_pinned, &memory_, kChunks * kChunkBytes);
    while (read_.size() < kChunks) read_.push_back(std::make_unique<Event>(context));
  }

  void Send(Address to, const Words& words, CUstream_st* stream) {
    const Size bytes = words.size() * sizeof(u64);
    for (Size sent = 0; sent < bytes;) {
      if (filled_ == kChunkBytes) {
        read_[chunk_]->Record(stream);
        chunk_ = (chunk_ + 1) % kChunks;
        filled_ = 0;
        read_[chunk_]->Await();
      }
      const Size part = std::min(bytes - sent, kChunkBytes - filled_);
      char* staged = static_cast<char*>(memory_) + chunk_ * kChunkBytes + filled_;
      std::memcpy(staged, reinterpret_cast<const char*>(words.data()) + sent, part);
      context_.Call("take data", context_.api.copy_to_device, to + sent, staged, part, stream);
      sent += part;
      filled_ += part;
    }
  }

 private:
  const Context& context_;
  void* memory_ = nullptr;
  std::vector<std::unique_ptr<Event>> read_;
  Size chunk_ = 0, filled_ = 0;
};

struct Graph : Recording {
  Graph(const Context& owner, CUstream_st* queue) : context(owner), stream(queue) {}
  ~Graph() override {
    if (instance != nullptr) context.Try(context.api.destroy_instance, instance);
    // The tasks may still be on their way, and the driver need not wait for them before it frees.
    if (tasks != 0 && context.Try(context.api.await_stream, stream) == kSuccess) context.Try(context.api.free, tasks);
  }
  Graph(const Graph&) = delete;
  Graph& operator=(const Graph&) = delete;

  const Context& context;
  CUstream_st* stream;
  Address tasks = 0;
  CUgraphExec_st* instance = nullptr;
};

class CudaDriver : public Driver {
 public:
  CudaDriver(const std::string& library, Size index, const std::string& ptx, Size group)
      : context_(library, index), api_(context_.api), group_(group), staging_(context_) {
    context_.Call("open a queue", api_.create_stream, &stream_, kStreamNonBlocking);
    CUmod_st* module = Load(ptx);
    for (Size i = 0; i < kernels_.size(); i++) {
      context_.Call("load the kernels", api_.find_function, &kernels_[i], module, kKernelNames[i]);
    }
    context_.Call("allocate a buffer", api_.allocate, &tasks_, kBatchWords * sizeof(u64));
  }

  void SetTable(const Words& table) override { Store(table_, table, "take its tables"); }

  std::optional<u64> AddSlab(Size words) override {
    Address slab = 0;
    const Result result = context_.Try(api_.allocate, &slab, words * sizeof(u64));
    if (result == kOutOfMemory) return std::nullopt;
    api_.Check(result, "allocate a buffer");
    slabs_.at(slab_count_++) = slab;
    // Allocations are aligned, and a distance below zero wraps around again when it is multiplied.
    return (slab - slabs_[0]) / sizeof(u64);
  }

  std::unique_ptr<Command> Upload(u64 address, const Words& words) override {
    staging_.Send(AddressOf(address), words, stream_);
    return Mark();
  }

  void Download(u64 address, Size count, u64* words) override {
    context_.Call("return data", api_.copy_to_host, words, AddressOf(address), count * sizeof(u64), stream_);
    context_.Call("return data", api_.await_stream, stream_);
  }

  std::unique_ptr<Command> Run(const Batch& batch) override {
    staging_.Send(tasks_, batch.tasks, stream_);
    api_.Check(LaunchAll(batch, tasks_), "run a kernel");
    return Mark();
  }

  // Only the launches are captured, so the tasks stay on the card.
  std::unique_ptr<Recording> Record(const Batch& batch) override {
    const char* action = "record its launches";
    auto recording = std::make_unique<Graph>(context_, stream_);
    Store(recording->tasks, batch.tasks, action);
    context_.Call(action, api_.begin_capture, stream_, kCaptureRelaxed);
    Result result = LaunchAll(batch, recording->tasks);
    CUgraph_st* graph = nullptr;
    const Result ended = context_.Try(api_.end_capture, stream_, &graph);
    if (result == kSuccess) result = ended;
    if (result == kSuccess) result = context_.Try(api_.instantiate_graph, &recording->instance, graph, 0);
    if (graph != nullptr) context_.Try(api_.destroy_graph, graph);
    api_.Check(result, action);
    return recording;
  }

  std::unique_ptr<Command> Replay(const Recording& recording) override {
    context_.Call("run a kernel", api_.launch_graph, static_cast<const Graph&>(recording).instance, stream_);
    return Mark();
  }

  void Drain() noexcept override { context_.Try(api_.await_stream, stream_); }

 private:
  CUmod_st* Load(const std::string& ptx) {
    std::array<char, kLongestLog> log{};
    std::array options{kJitErrorLog, kJitErrorLogBytes};
    // The driver takes a size in the place of a pointer.
    std::array<void*, 2> values{log.data(), reinterpret_cast<void*>(log.size() - 1)};  // NOLINT(performance-*)
    CUmod_st* module = nullptr;
    const Result result =
        context_.Try(api_.load_module, &module, ptx.c_str(), options.size(), options.data(), values.data());
    if (result == kSuccess || result == kOutOfMemory) {
      api_.Check(result, "load the kernels");
      return module;
    }
    throw Failure("DEVICE_FAILED", "NVIDIA's driver did not compile the kernels (" + api_.Explain(result) +
                                       "). Update it, or use --device cpu.\n" + log.data());
  }

  Address AddressOf(u64 address) const { return slabs_[0] + address * sizeof(u64); }

  void Store(Address& buffer, const Words& words, const char* action) {
    context_.Call(action, api_.allocate, &buffer, words.size() * sizeof(u64));
    staging_.Send(buffer, words, stream_);
  }

  std::unique_ptr<Command> Mark() {
    auto event = std::make_unique<Event>(context_);
    event->Record(stream_);
    return event;
  }

  // The driver copies the arguments at each launch.
  Result LaunchAll(const Batch& batch, Address tasks) {
    u32 at = 0;
    std::array<void*, kSlabs + 3> arguments{};
    for (Size slab = 0; slab < kSlabs; slab++) arguments[slab] = &slabs_[slab];
    arguments[kSlabs] = &table_;
    arguments[kSlabs + 1] = &tasks;
    arguments[kSlabs + 2] = &at;
    const Context::Current current(context_);
    Result result = current.pushed();
    for (auto launch = batch.launches.begin(); launch != batch.launches.end() && result == kSuccess; ++launch) {
      const auto [x, y, z] = launch->grid;
      at = launch->at;
      CUfunc_st* kernel = kernels_[static_cast<Size>(launch->kernel)];
      result = api_.launch(kernel, x, y, z, group_, 1, 1, 0, stream_, arguments.data(), nullptr);
    }
    return result;
  }

  const Context context_;
  const Api& api_;
  const Size group_;
  Staging staging_;
  CUstream_st* stream_ = nullptr;
  std::array<CUfunc_st*, kKernelNames.size()> kernels_{};
  std::array<Address, kSlabs> slabs_{};
  Size slab_count_ = 0;
  Address table_ = 0, tasks_ = 0;
};

}  // namespace

std::vector<Card> ListCards(const std::string& library) {
  const Api api(library);
  const Result started = api.init(0);
  if (started == kNoDevice) return {};
  if (started != kSuccess) {
    throw Failure("DEVICE_FAILED", "NVIDIA's driver did not start (" + api.Explain(started) +
                                       "). Check it with nvidia-smi, and restart the machine if it was just updated.");
  }
  int count = 0;
  api.Check(api.device_count(&count), "be listed");
  std::vector<Card> cards(count);
  for (int index = 0; index < count; index++) cards[index] = Describe(api, index);
  return cards;
}

std::unique_ptr<Driver> OpenDriver(const std::string& library, Size index, const std::string& ptx, Size group) {
  return std::make_unique<CudaDriver>(library, index, ptx, group);
}

}  // namespace ciphermax::gpu::cuda
