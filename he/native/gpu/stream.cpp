#include "stream.hpp"

namespace ciphermax::gpu {
namespace {

// Launches go out in batches, whose tasks share one transfer.
constexpr Size kBatchLaunches = 64;
// Bounds the host memory that uploads hold while they wait their turn: 256 MiB.
constexpr Size kMostSendingWords = Size{1} << 25;
// The host may be ahead by eight batches, or by what the device does in this span of time. That keeps a fast card busy
// while the host prepares a stage. With no bound, a whole job would be one wait at its end, which no abort could cut
// short and no watchdog could tell from a hang.
constexpr Size kLeastLaunchesAhead = 8 * kBatchLaunches;
constexpr std::chrono::milliseconds kSpanAhead{200};
constexpr Size kPieceLaunches = kLeastLaunchesAhead / 2;

void Add(Batch& batch, Kernel kernel, const Words& task, Grid grid) {
  batch.launches.push_back({kernel, static_cast<u32>(batch.tasks.size()), grid});
  batch.tasks.insert(batch.tasks.end(), task.begin(), task.end());
}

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

std::optional<u64> Stream::AddSlab(Size words) {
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
  if (captured_ && !paused_) Capture(kernel, task, grid, moved);
  if (muted_ && !paused_) return;
  if (pending_.launches.size() == kBatchLaunches || pending_.tasks.size() + task.size() > kBatchWords) Submit();
  Add(pending_, kernel, task, grid);
  launches_++;
  task_words_ += task.size();
  moved_words_ += moved;
}

void Stream::StartCapture(bool runs) {
  captured_.emplace();
  paused_ = false;
  muted_ = !runs;
}

std::optional<std::vector<Piece>> Stream::EndCapture(bool wanted) {
  std::optional<std::vector<Piece>> pieces = std::exchange(captured_, std::nullopt);
  const bool ran = !std::exchange(muted_, false);
  if (!wanted || !pieces || failed_) return std::nullopt;
  if (ran) return pieces;
  for (Piece& piece : *pieces) Prepare(piece);
  return pieces;
}

void Stream::Capture(Kernel kernel, const Words& task, Grid grid, Size moved) {
  if (captured_->empty() || captured_->back().launches == kPieceLaunches) captured_->emplace_back();
  Piece& piece = captured_->back();
  Add(piece.batch, kernel, task, grid);
  piece.launches++;
  piece.moved_words += moved;
}

void Stream::SpoilCapture() {
  if (!paused_) captured_.reset();
}

void Stream::Prepare(Piece& piece) {
  if (piece.recording) return;
  piece.recording = Drive([&] { return driver_->Record(piece.batch); });
  task_words_ += std::exchange(piece.batch, {}).tasks.size();
}

void Stream::Replay(Piece& piece) {
  Submit();
  Prepare(piece);
  launches_ += piece.launches;
  replayed_ += piece.launches;
  moved_words_ += piece.moved_words;
  Enqueue(piece.recording, 0, [&] { return driver_->Replay(*piece.recording); });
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

Size Stream::LaunchesAhead() {
  const auto now = std::chrono::steady_clock::now();
  if (now - span_start_ >= kSpanAhead) {
    const Size ended = queued_.front().launches_before;
    ended_in_last_span_ = (ended - std::exchange(ended_before_span_, ended)) / ((now - span_start_) / kSpanAhead);
    span_start_ = now;
  }
  return std::max(kLeastLaunchesAhead, ended_in_last_span_);
}

// Retires the commands that have ended, and waits for the others only where the host is too far ahead.
void Stream::KeepPace() {
  while (!queued_.empty()) {
    const Queued& oldest = queued_.front();
    if (!Drive([&] { return oldest.command->HasEnded(); })) {
      const bool full = sending_words_ > kMostSendingWords;
      if (!full && launches_ - oldest.launches_before <= LaunchesAhead()) return;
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
  SpoilCapture();
  Supply(address, words);
}

void Stream::Supply(u64 address, const std::shared_ptr<const Words>& words) {
  Submit();
  uploaded_words_ += words->size();
  Enqueue(words, words->size(), [&] { return driver_->Upload(address, *words); });
}

void Stream::Download(u64 address, Size count, u64* words) {
  Submit();
  SpoilCapture();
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
          {"replayedLaunches", replayed_},
          {"waits", waits_},
          {"deviceBytesMoved", moved_words_ * sizeof(u64)},
          {"bytesToDevice", uploaded_words_ * sizeof(u64)},
          {"bytesToHost", downloaded_words_ * sizeof(u64)},
          {"argumentBytes", task_words_ * sizeof(u64)}};
}

}  // namespace ciphermax::gpu
