// What the host layer asks of OpenCL or CUDA: memory, and one queue that runs in order. Every call may throw a Failure.
#pragma once

#include <optional>
#include <vector>

#include "../backend.hpp"
#include "kernels.hpp"
#include "tasks.hpp"

namespace ciphermax::gpu {

using Size = std::size_t;
using Words = std::vector<u64>;
// Work-groups in each dimension.
using Grid = std::array<Size, 3>;

inline Size SlabOf(u64 address) { return address >> kSlabShift; }
inline Size ByteOffsetOf(u64 address) { return (address & ((u64{1} << kSlabShift) - 1)) * sizeof(u64); }

constexpr int kUnknownSlowdown = 64;

// What a driver says of a device.
struct DeviceInfo {
  std::string platform, name, driver;
  bool gpu, shares_host_memory;
  int doubles_slowdown;  // Against floats. 0 if the device has no doubles, and kUnknownSlowdown if it does not say.
  u64 memory_bytes, largest_allocation, local_bytes, largest_group;
};

// Launches whose tasks lie one after another.
struct Batch {
  struct Launch {
    Kernel kernel;
    u32 at;  // Where its task starts.
    Grid grid;
  };
  std::vector<Launch> launches;
  Words tasks;
};

// The most words of tasks in a batch that is run and not recorded.
constexpr Size kBatchWords = Size{1} << 15;

// Work in the queue. What it was made from must live until it has ended. Both methods throw if it failed.
class Command {
 public:
  virtual ~Command() = default;
  virtual bool HasEnded() = 0;
  virtual void Await() = 0;
};

// A batch that the device keeps, with its tasks and so with their addresses. It must not outlive its driver.
class Recording {
 public:
  virtual ~Recording() = default;
};

class Driver {
 public:
  virtual ~Driver() = default;

  // The first call: the constants that every kernel gets.
  virtual void SetTable(const Words& table) = 0;
  // Called with the queue empty. Gives the address of its first word (tasks.hpp), or nothing if the device has no room
  // for it, which leaves the driver sound.
  virtual std::optional<u64> AddSlab(Size words) = 0;
  virtual std::unique_ptr<Command> Upload(u64 address, const Words& words) = 0;
  // Returns once the words have arrived.
  virtual void Download(u64 address, Size count, u64* words) = 0;
  virtual std::unique_ptr<Command> Run(const Batch& batch) = 0;
  // Runs nothing. The batch may have any size but zero, and need not outlive the call.
  virtual std::unique_ptr<Recording> Record(const Batch& batch) = 0;
  virtual std::unique_ptr<Command> Replay(const Recording& recording) = 0;
  // Returns once the device touches no memory of the host's any more, even after a failure.
  virtual void Drain() noexcept = 0;
};

}  // namespace ciphermax::gpu
