// The device's one in-order queue. Launches and uploads return at once; the host waits for data that it asks for, and
// when it is far ahead of the device.
#pragma once

#include <array>
#include <cstring>
#include <deque>

#include "platform.hpp"
#include "tasks.hpp"

namespace ciphermax::opencl {

using Words = std::vector<u64>;

enum class Kernel {
  kEvaluateShort,
  kForwardColumns,
  kForwardRows,
  kInverseRows,
  kInverseColumns,
  kConvertBasis,
  kSumProducts,
  kSumSteps,
  kWeighSteps
};

// Appends a structure of tasks.hpp, or one word.
template <class T>
void Append(Words& words, const T& value) {
  static_assert(sizeof(T) % sizeof(u64) == 0);
  const Size end = words.size();
  words.resize(end + sizeof(T) / sizeof(u64));
  std::memcpy(&words[end], &value, sizeof(T));
}

class Stream {
 public:
  // Work-groups in each dimension.
  using Grid = std::array<Size, 3>;

  Stream(const Context& context, const Binary& program, Size group, const Words& table);
  ~Stream();
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;

  // False if the driver has no room for it, which leaves the stream sound.
  bool AddSlab(Size words);
  // `moved` is the words that the launch reads and writes, each counted once.
  void Launch(Kernel kernel, const Words& task, Grid grid, Size moved);
  void Upload(u64 address, std::shared_ptr<const Words> words);
  void Download(u64 address, Size count, u64* words);
  Counters Finish();

  // What the stream holds on the device beside the slabs.
  Size own_bytes() const { return own_bytes_; }

 private:
  struct Pending {
    Kernel kernel;
    u32 at;
    Grid grid;
  };
  // A driver may report a failure in nothing but the command's own event, so each command is kept until it has ended.
  struct Command {
    Owned event;
    const char* action;
    std::shared_ptr<const Words> words;  // Of an upload. The driver may read them until the event is complete.
    Size launches_before;
  };

  void Expect(Status status, const char* action);
  void CheckAlive() const;
  void Bind(u32 argument, Handle buffer);
  void Submit();
  void Send(Handle buffer, Size offset, std::shared_ptr<const Words> words);
  template <class Function, class... Arguments>
  void Enqueue(const char* action, std::shared_ptr<const Words> words, Function enqueue, Arguments... arguments);
  Status StateOf(Handle event);
  Status Await(Handle event);
  void Retire(Status outcome);
  void KeepPace();
  void Settle();

  const Context& context_;
  const Api& api_;
  const Size group_, own_bytes_;
  Owned queue_, program_, table_, task_buffer_;
  std::vector<Owned> kernels_, slabs_;

  std::vector<Pending> pending_;
  Words tasks_;
  std::deque<Command> commands_;
  Size sending_words_ = 0;
  bool failed_ = false;

  Size launches_ = 0, waits_ = 0, moved_words_ = 0, task_words_ = 0, uploaded_words_ = 0, downloaded_words_ = 0;
};

}  // namespace ciphermax::opencl
