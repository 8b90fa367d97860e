// The device's one in-order queue. Launches and uploads return at once; the host waits for data that it asks for, and
// when it is far ahead of the device.
#pragma once

#include <chrono>
#include <cstring>
#include <deque>
#include <optional>

#include "driver.hpp"

namespace ciphermax::gpu {

// Appends a structure of tasks.hpp, or one word.
template <class T>
void Append(Words& words, const T& value) {
  static_assert(sizeof(T) % sizeof(u64) == 0);
  const Size end = words.size();
  words.resize(end + sizeof(T) / sizeof(u64));
  std::memcpy(&words[end], &value, sizeof(T));
}

template <class T>
Words WordsOf(const T& value) {
  Words words;
  Append(words, value);
  return words;
}

// Captured launches, which go to the device as one command.
struct Piece {
  Batch batch;                                 // Until it is prepared.
  std::shared_ptr<const Recording> recording;  // From then on.
  Size launches = 0, moved_words = 0;
};

class Stream {
 public:
  Stream(std::unique_ptr<Driver> driver, const Words& table);
  ~Stream();
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;

  // As the driver's.
  std::optional<u64> AddSlab(Size words);
  // `moved` is the words that the launch reads and writes, each counted once.
  void Launch(Kernel kernel, const Words& task, Grid grid, Size moved);
  void Upload(u64 address, const std::shared_ptr<const Words>& words);
  // An upload that a replay need not repeat.
  void Supply(u64 address, const std::shared_ptr<const Words>& words);
  void Download(u64 address, Size count, u64* words);
  Counters Finish();

  // Launches are kept, and go out too if the capture `runs`. Those of a pause only go out.
  void StartCapture(bool runs);
  void PauseCapture(bool paused) { paused_ = paused; }
  // Nothing unless it is `wanted`, or if an upload or a download lay among the launches.
  // Pieces that have not run are prepared. Others may never serve again, and cost the driver nothing until they do.
  std::optional<std::vector<Piece>> EndCapture(bool wanted);
  void Replay(Piece& piece);

  // What the stream holds on the device beside the slabs.
  Size own_bytes() const { return own_bytes_; }

 private:
  // A driver may report a failure in nothing but the command itself, so each is kept until it has ended.
  struct Queued {
    std::shared_ptr<const void> source;  // The driver may read it until then.
    std::unique_ptr<Command> command;
    Size words, launches_before;
  };

  template <class Call>
  auto Drive(Call call);
  template <class Start>
  void Enqueue(std::shared_ptr<const void> source, Size words, Start start);
  void CheckAlive() const;
  void Capture(Kernel kernel, const Words& task, Grid grid, Size moved);
  void SpoilCapture();
  void Prepare(Piece& piece);
  void Submit();
  void Retire();
  Size LaunchesAhead();
  void KeepPace();
  void Settle();

  const std::unique_ptr<Driver> driver_;
  const Size own_bytes_;

  Batch pending_;
  std::deque<Queued> queued_;
  Size sending_words_ = 0;
  bool failed_ = false;
  // The launches that had ended when the present span of time began, and those that ended in the span before it.
  std::chrono::steady_clock::time_point span_start_;
  Size ended_before_span_ = 0, ended_in_last_span_ = 0;
  std::optional<std::vector<Piece>> captured_;
  bool paused_ = false, muted_ = false;
  Size replayed_ = 0;

  Size launches_ = 0, waits_ = 0, moved_words_ = 0, task_words_ = 0, uploaded_words_ = 0, downloaded_words_ = 0;
};

}  // namespace ciphermax::gpu
