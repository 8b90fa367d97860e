#include "opencl_driver.hpp"

#include <deque>

namespace ciphermax::gpu::opencl {
namespace {

constexpr u32 kTableArgument = kSlabs, kTasksArgument = kSlabs + 1, kAtArgument = kSlabs + 2;

// Positive while the command is under way, zero once it is complete, and else its error.
Status StateOf(const Api& api, Handle event) {
  Status state = kSuccess;
  if (event == nullptr) return state;
  Check(api.get_event_info(event, kEventCommandExecutionStatus, sizeof state, &state, nullptr), "report progress");
  return state;
}

Status OutcomeOf(const Api& api, Handle event) {
  if (const Status state = StateOf(api, event); state <= 0) return state;
  const Status waited = api.wait_for_events(1, &event);
  // A wait tells at most that the command failed, and the event tells why.
  const Status state = StateOf(api, event);
  return state < 0 ? state : waited;
}

// A driver may report a failure in nothing but one launch's own event, so each is looked at.
class Events : public Command {
 public:
  Events(const Api& api, Handle queue) : api_(api), queue_(queue) {}

  // Calls one of the functions whose last arguments are the events to wait for and the command's own.
  template <class Function, class... Arguments>
  void Enqueue(const char* action, Function enqueue, Arguments... arguments) {
    Handle event = nullptr;
    Check(enqueue(queue_, arguments..., 0, nullptr, &event), action);
    events_.push_back({Owned(event, api_.release_event), action});
  }

  bool HasEnded() override {
    for (; !events_.empty(); events_.pop_front()) {
      const Status state = StateOf(api_, events_.front().handle.get());
      if (state > 0) return false;
      Check(state, events_.front().action);
    }
    return true;
  }

  void Await() override {
    // One wait for the last spares a wake-up for each of the others.
    if (!events_.empty()) OutcomeOf(api_, events_.back().handle.get());
    for (; !events_.empty(); events_.pop_front()) {
      Check(OutcomeOf(api_, events_.front().handle.get()), events_.front().action);
    }
  }

 private:
  struct Event {
    Owned handle;
    const char* action;
  };

  const Api& api_;
  Handle queue_;
  std::deque<Event> events_;
};

struct LaunchList : Recording {
  std::vector<Batch::Launch> launches;
  Owned tasks;
};

class OpenClDriver : public Driver {
 public:
  OpenClDriver(const std::string& library, Size index, const Binary& program, Size group)
      : context_(library, index),
        api_(context_.api()),
        group_(group),
        queue_(context_.CreateQueue()),
        program_(context_.LoadProgram(program)),
        tasks_(context_.CreateBuffer(kBatchWords * sizeof(u64))) {
    for (const char* name : kKernelNames) {
      kernels_.push_back(Create("load the kernels", api_.release_kernel, api_.create_kernel, program_.get(), name));
    }
    for (u32 slab = 0; slab < kSlabs; slab++) Bind(slab, nullptr);
  }

  void SetTable(const Words& table) override {
    table_ = BufferWith(table, "take its tables");
    Bind(kTableArgument, table_.get());
  }

  std::optional<u64> AddSlab(Size words) override {
    Status status = kSuccess;
    Owned slab = context_.TryBuffer(words * sizeof(u64), status);
    // A driver may put off the allocation until the first use, so use it now.
    if (status == kSuccess) {
      const u64 word = 0;
      Handle event = nullptr;
      status = api_.enqueue_write(queue_.get(), slab.get(), 1, (words - 1) * sizeof word, sizeof word, &word, 0,
                                  nullptr, &event);
      if (const Owned written{event, api_.release_event}) status = OutcomeOf(api_, event);
    }
    if (IsOutOfMemory(status) || status == kOutOfResources) return std::nullopt;
    Check(status, "allocate a buffer");
    slabs_.push_back(std::move(slab));
    Bind(slabs_.size() - 1, slabs_.back().get());
    return u64{slabs_.size() - 1} << kSlabShift;
  }

  std::unique_ptr<Command> Upload(u64 address, const Words& words) override {
    return Send(slabs_[SlabOf(address)].get(), ByteOffsetOf(address), words);
  }

  void Download(u64 address, Size count, u64* words) override {
    Events events(api_, queue_.get());
    events.Enqueue("return data", api_.enqueue_read, slabs_[SlabOf(address)].get(), 1, ByteOffsetOf(address),
                   count * sizeof(u64), words);
    events.Await();
  }

  std::unique_ptr<Command> Run(const Batch& batch) override {
    return Start(Send(tasks_.get(), 0, batch.tasks), batch.launches, tasks_.get());
  }

  std::unique_ptr<Recording> Record(const Batch& batch) override {
    auto list = std::make_unique<LaunchList>();
    list->launches = batch.launches;
    list->tasks = BufferWith(batch.tasks, "take data");
    return list;
  }

  std::unique_ptr<Command> Replay(const Recording& recording) override {
    const auto& list = static_cast<const LaunchList&>(recording);
    return Start(std::make_unique<Events>(api_, queue_.get()), list.launches, list.tasks.get());
  }

  void Drain() noexcept override { api_.finish(queue_.get()); }

 private:
  void Bind(u32 argument, Handle buffer) {
    for (const Owned& kernel : kernels_) {
      Check(api_.set_kernel_arg(kernel.get(), argument, sizeof buffer, &buffer), "bind a buffer");
    }
  }

  Owned BufferWith(const Words& words, const char* action) {
    Owned buffer = context_.CreateBuffer(words.size() * sizeof(u64));
    Events events(api_, queue_.get());
    events.Enqueue(action, api_.enqueue_write, buffer.get(), 1, 0, words.size() * sizeof(u64), words.data());
    events.Await();
    return buffer;
  }

  std::unique_ptr<Events> Send(Handle buffer, Size offset, const Words& words) {
    auto events = std::make_unique<Events>(api_, queue_.get());
    events->Enqueue("take data", api_.enqueue_write, buffer, 0, offset, words.size() * sizeof(u64), words.data());
    return events;
  }

  std::unique_ptr<Events> Start(std::unique_ptr<Events> events, const std::vector<Batch::Launch>& launches,
                                Handle tasks) {
    Bind(kTasksArgument, tasks);
    for (const auto& [name, at, grid] : launches) {
      Handle kernel = kernels_[static_cast<Size>(name)].get();
      const Grid global{grid[0] * group_, grid[1], grid[2]}, local{group_, 1, 1};
      Check(api_.set_kernel_arg(kernel, kAtArgument, sizeof at, &at), "take a task");
      events->Enqueue("run a kernel", api_.enqueue_kernel, kernel, 3, nullptr, global.data(), local.data());
    }
    Check(api_.flush(queue_.get()), "start its work");
    return events;
  }

  const Context context_;
  const Api& api_;
  const Size group_;
  Owned queue_, program_, tasks_, table_;
  std::vector<Owned> kernels_, slabs_;
};

}  // namespace

std::unique_ptr<Driver> OpenDriver(const std::string& library, Size index, const Binary& program, Size group) {
  return std::make_unique<OpenClDriver>(library, index, program, group);
}

}  // namespace ciphermax::gpu::opencl
