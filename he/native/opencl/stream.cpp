#include "stream.hpp"

namespace ciphermax::opencl {
namespace {

// In the order of `Kernel`.
constexpr const char* kKernelNames[] = {"evaluate_short", "forward_columns", "forward_rows",
                                        "inverse_rows",   "inverse_columns", "convert_basis",
                                        "sum_products",   "sum_steps",       "weigh_steps"};
constexpr u32 kTableArgument = kSlabs, kTasksArgument = kSlabs + 1, kAtArgument = kSlabs + 2;

// Launches go out in batches, whose tasks share one transfer.
constexpr Size kBatchLaunches = 64, kBatchWords = Size{1} << 15;
// Bounds the host memory that uploads hold while they wait their turn: 256 MiB.
constexpr Size kMostSendingWords = Size{1} << 25;
// Eight batches keep the device busy. With no bound, a whole job would be one wait at its end, which no abort could
// cut short and no watchdog could tell from a hang.
constexpr Size kMostLaunchesAhead = 8 * kBatchLaunches;

Size SlabOf(u64 address) { return address >> kSlabShift; }
Size ByteOffsetOf(u64 address) { return (address & ((u64{1} << kSlabShift) - 1)) * sizeof(u64); }

}  // namespace

// Calls one of the functions whose last arguments are the events to wait for and the command's own.
template <class Function, class... Arguments>
void Stream::Enqueue(const char* action, std::shared_ptr<const Words> words, Function enqueue, Arguments... arguments) {
  Handle event = nullptr;
  Expect(enqueue(queue_.get(), arguments..., 0, nullptr, &event), action);
  if (words) sending_words_ += words->size();
  commands_.push_back({Owned(event, api_.release_event), action, std::move(words), launches_});
}

Stream::Stream(const Context& context, const Binary& program, Size group, const Words& table)
    : context_(context),
      api_(context.api()),
      group_(group),
      own_bytes_((table.size() + kBatchWords) * sizeof(u64)),
      queue_(context.CreateQueue()),
      program_(context.LoadProgram(program)),
      table_(context.CreateBuffer(table.size() * sizeof(u64))),
      task_buffer_(context.CreateBuffer(kBatchWords * sizeof(u64))) {
  for (const char* name : kKernelNames) {
    kernels_.push_back(Create("load the kernels", api_.release_kernel, api_.create_kernel, program_.get(), name));
  }
  for (u32 slab = 0; slab < kSlabs; slab++) Bind(slab, nullptr);
  Bind(kTableArgument, table_.get());
  Bind(kTasksArgument, task_buffer_.get());
  Enqueue("take its tables", nullptr, api_.enqueue_write, table_.get(), 1, 0, table.size() * sizeof(u64), table.data());
  Settle();
}

Stream::~Stream() { api_.finish(queue_.get()); }

// Nobody knows which commands ran before a failure, so no buffer can be trusted after it.
void Stream::Expect(Status status, const char* action) {
  failed_ |= status != kSuccess;
  Check(status, action);
}

void Stream::CheckAlive() const {
  if (failed_) throw Failure("DEVICE_FAILED", "The OpenCL device failed earlier. Close it and open it again.");
}

void Stream::Bind(u32 argument, Handle buffer) {
  for (const Owned& kernel : kernels_) {
    Expect(api_.set_kernel_arg(kernel.get(), argument, sizeof buffer, &buffer), "bind a buffer");
  }
}

bool Stream::AddSlab(Size words) {
  // With the queue empty, an error below can only be about this slab.
  Submit();
  Settle();
  Status status = kSuccess;
  Owned slab = context_.TryBuffer(words * sizeof(u64), status);
  // A driver may put off the allocation until the first use, so use it now.
  if (status == kSuccess) {
    const u64 word = 0;
    Handle event = nullptr;
    status = api_.enqueue_write(queue_.get(), slab.get(), 1, (words - 1) * sizeof word, sizeof word, &word, 0, nullptr,
                                &event);
    if (const Owned written{event, api_.release_event}) status = Await(event);
  }
  if (IsOutOfMemory(status) || status == kOutOfResources) return false;
  Expect(status, "allocate a buffer");
  slabs_.push_back(std::move(slab));
  Bind(slabs_.size() - 1, slabs_.back().get());
  return true;
}

void Stream::Launch(Kernel kernel, const Words& task, Grid grid, Size moved) {
  CheckAlive();
  if (task.size() > kBatchWords) {
    throw Failure("TOO_LARGE", "One operation has too many operands for an OpenCL device. Split the sum into parts.");
  }
  if (pending_.size() == kBatchLaunches || tasks_.size() + task.size() > kBatchWords) Submit();
  pending_.push_back({kernel, static_cast<u32>(tasks_.size()), grid});
  tasks_.insert(tasks_.end(), task.begin(), task.end());
  launches_++;
  task_words_ += task.size();
  moved_words_ += moved;
}

void Stream::Submit() {
  CheckAlive();
  if (pending_.empty()) return;
  Send(task_buffer_.get(), 0, std::make_shared<const Words>(tasks_));
  for (const auto& [name, at, grid] : pending_) {
    Handle kernel = kernels_[static_cast<Size>(name)].get();
    const Grid global{grid[0] * group_, grid[1], grid[2]}, local{group_, 1, 1};
    Expect(api_.set_kernel_arg(kernel, kAtArgument, sizeof at, &at), "take a task");
    Enqueue("run a kernel", nullptr, api_.enqueue_kernel, kernel, 3, nullptr, global.data(), local.data());
  }
  pending_.clear();
  tasks_.clear();
  Expect(api_.flush(queue_.get()), "start its work");
}

void Stream::Send(Handle buffer, Size offset, std::shared_ptr<const Words> words) {
  KeepPace();
  Enqueue("take data", words, api_.enqueue_write, buffer, 0, offset, words->size() * sizeof(u64), words->data());
}

// Positive while the command is under way, zero once it is complete, and else its error.
Status Stream::StateOf(Handle event) {
  Status state = kSuccess;
  if (event == nullptr) return state;
  Expect(api_.get_event_info(event, kEventCommandExecutionStatus, sizeof state, &state, nullptr), "report progress");
  return state;
}

Status Stream::Await(Handle event) {
  if (const Status state = StateOf(event); state <= 0) return state;
  const Status waited = api_.wait_for_events(1, &event);
  // A wait tells at most that the command failed, and the event tells why.
  const Status state = StateOf(event);
  return state < 0 ? state : waited;
}

void Stream::Retire(Status outcome) {
  const Command& oldest = commands_.front();
  Expect(outcome, oldest.action);
  if (oldest.words) sending_words_ -= oldest.words->size();
  commands_.pop_front();
}

// Retires the commands that have ended, and waits for the others only where the host is too far ahead.
void Stream::KeepPace() {
  while (!commands_.empty()) {
    const Command& oldest = commands_.front();
    Status state = StateOf(oldest.event.get());
    if (state > 0) {
      const bool full = sending_words_ > kMostSendingWords;
      if (!full && launches_ - oldest.launches_before <= kMostLaunchesAhead) return;
      // Keeping pace is not counted as a wait, since the device has work all the while.
      if (full && oldest.words) waits_++;
      state = Await(oldest.event.get());
    }
    Retire(state);
  }
}

// Returns once every command has ended well.
void Stream::Settle() {
  Expect(api_.finish(queue_.get()), "finish its work");
  while (!commands_.empty()) Retire(Await(commands_.front().event.get()));
}

void Stream::Upload(u64 address, std::shared_ptr<const Words> words) {
  Submit();
  uploaded_words_ += words->size();
  Send(slabs_[SlabOf(address)].get(), ByteOffsetOf(address), std::move(words));
}

void Stream::Download(u64 address, Size count, u64* words) {
  Submit();
  waits_++;
  downloaded_words_ += count;
  Enqueue("return data", nullptr, api_.enqueue_read, slabs_[SlabOf(address)].get(), 1, ByteOffsetOf(address),
          count * sizeof(u64), words);
  Settle();
}

Counters Stream::Finish() {
  Submit();
  Settle();
  return {{"launches", launches_},
          {"waits", waits_},
          {"deviceBytesMoved", moved_words_ * sizeof(u64)},
          {"bytesToDevice", uploaded_words_ * sizeof(u64)},
          {"bytesToHost", downloaded_words_ * sizeof(u64)},
          {"argumentBytes", task_words_ * sizeof(u64)}};
}

}  // namespace ciphermax::opencl
