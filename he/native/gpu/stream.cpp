#include "stream.hpp"

namespace ciphermax::gpu {
namespace {

// Launches go out in batches, whose tasks share one transfer.
constexpr Size kBatchLaunches = 64;
// Bounds the host memory that uploads hold while they wait their turn: 256 MiB.
constexpr Size kMostSendingWords = Size{1} << 25;
// Eight batches keep the device busy. With no bound, a whole job would be one wait at its end, which no abort could
// cut short and no watchdog could tell from a hang.
constexpr Size kMostLaunchesAhead = 8 * kBatchLaunches;

}  // namespace

// Nobody knows which commands ran before a failure, so no buffer can be trusted after it.
template <class Call>
auto Stream::Drive(Call call) {
  CheckAlive();
  try {
    return call();
  } catch (...) {
    failed_ = true;
    throw;
  }
}

template <class Start>
void Stream::Enqueue(std::shared_ptr<const void> source, Size words, Start start) {
  KeepPace();
  // The source is kept first, since a command that fails to start may have started in part.
  queued_.push_back({std::move(source), nullptr, words, launches_});
  sending_words_ += words;
  queued_.back().command = Drive(start);
}

Stream::Stream(std::unique_ptr<Driver> driver, const Words& table)
    : driver_(std::move(driver)), own_bytes_((table.size() + kBatchWords) * sizeof(u64)) {
  driver_->SetTable(table);
}

Stream::~Stream() { driver_->Drain(); }

void Stream::CheckAlive() const {
  if (failed_) throw Failure("DEVICE_FAILED", "The device failed earlier. Close it and open it again.");
}

bool Stream::AddSlab(Size words) {
  // With the queue empty, an error below can only be about this slab.
  Submit();
  Settle();
  return Drive([&] { return driver_->AddSlab(words); });
}

void Stream::Launch(Kernel kernel, const Words& task, Grid grid, Size moved) {
  CheckAlive();
  if (task.size() > kBatchWords) {
    throw Failure("TOO_LARGE", "One operation has too many operands for a GPU. Split the sum into parts.");
  }
  if (pending_.launches.size() == kBatchLaunches || pending_.tasks.size() + task.size() > kBatchWords) Submit();
  pending_.launches.push_back({kernel, static_cast<u32>(pending_.tasks.size()), grid});
  pending_.tasks.insert(pending_.tasks.end(), task.begin(), task.end());
  launches_++;
  task_words_ += task.size();
  moved_words_ += moved;
}

void Stream::Submit() {
  CheckAlive();
  if (pending_.launches.empty()) return;
  const auto batch = std::make_shared<const Batch>(std::exchange(pending_, {}));
  Enqueue(batch, batch->tasks.size(), [&] { return driver_->Run(*batch); });
}

// Waits for the oldest command.
void Stream::Retire() {
  Drive([&] { queued_.front().command->Await(); });
  sending_words_ -= queued_.front().words;
  queued_.pop_front();
}

// Retires the commands that have ended, and waits for the others only where the host is too far ahead.
void Stream::KeepPace() {
  while (!queued_.empty()) {
    const Queued& oldest = queued_.front();
    if (!Drive([&] { return oldest.command->HasEnded(); })) {
      const bool full = sending_words_ > kMostSendingWords;
      if (!full && launches_ - oldest.launches_before <= kMostLaunchesAhead) return;
      // Keeping pace is not counted as a wait, since the device has work all the while.
      if (full) waits_++;
    }
    Retire();
  }
}

// Returns once every command has ended well.
void Stream::Settle() {
  while (!queued_.empty()) Retire();
}

void Stream::Upload(u64 address, const std::shared_ptr<const Words>& words) {
  Submit();
  uploaded_words_ += words->size();
  Enqueue(words, words->size(), [&] { return driver_->Upload(address, *words); });
}

void Stream::Download(u64 address, Size count, u64* words) {
  Submit();
  waits_++;
  downloaded_words_ += count;
  // Settling first puts the blame for a failure on the command that had it.
  Settle();
  Drive([&] { driver_->Download(address, count, words); });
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

}  // namespace ciphermax::gpu
