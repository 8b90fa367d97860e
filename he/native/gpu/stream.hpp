// The device's one in-order queue. Launches and uploads return at once; the host waits for data that it asks for, and
// when it is far ahead of the device.
#pragma once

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

// Captured launches, which go to the device as one command.
struct Piece {
  Batch batch;                                 // Until it is first replayed.
  std::shared_ptr<const Recording> recording;  // From then on.
  Size launches = 0, moved_words = 0;
};

class Stream {
 public:
  Stream(std::unique_ptr<Driver> driver, const Words& table);
  ~Stream();
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;

  // False if the driver has no room for it, which leaves the stream sound.
  bool AddSlab(Size words);
  // `moved` is the words that the launch reads and writes, each counted once.
  void Launch(Kernel kernel, const Words& task, Grid grid, Size moved);
  void Upload(u64 address, const std::shared_ptr<const Words>& words);
  void Download(u64 address, Size count, u64* words);
  Counters Finish();

  // Launches go out as ever, and are kept too, but for those of a pause.
  void StartCapture();
  void PauseCapture(bool paused) { paused_ = paused; }
  // Nothing if an upload or a download lay among the launches.
  std::optional<std::vector<Piece>> EndCapture() { return std::exchange(captured_, std::nullopt); }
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
  void Submit();
  void Retire();
  void KeepPace();
  void Settle();

  const std::unique_ptr<Driver> driver_;
  const Size own_bytes_;

  Batch pending_;
  std::deque<Queued> queued_;
  Size sending_words_ = 0;
  bool failed_ = false;
  std::optional<std::vector<Piece>> captured_;
  bool paused_ = false;
  Size replayed_ = 0;

  Size launches_ = 0, waits_ = 0, moved_words_ = 0, task_words_ = 0, uploaded_words_ = 0, downloaded_words_ = 0;
};

}  // namespace ciphermax::gpu
