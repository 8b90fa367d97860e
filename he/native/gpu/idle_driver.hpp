// A device that computes nothing and takes no time, for timing the host. All that is read from it is zero.
#pragma once

#include <algorithm>

#include "driver.hpp"

namespace ciphermax::gpu {

class IdleDriver : public Driver {
 public:
  void SetTable(const Words& /*table*/) override {}
  std::optional<u64> AddSlab(Size /*words*/) override { return 0; }
  std::unique_ptr<Command> Upload(u64 /*address*/, const Words& /*words*/) override { return Ended(); }
  void Download(u64 /*address*/, Size count, u64* words) override { std::fill_n(words, count, 0); }
  std::unique_ptr<Command> Run(const Batch& /*batch*/) override { return Ended(); }
  std::unique_ptr<Recording> Record(const Batch& /*batch*/) override { return std::make_unique<Recording>(); }
  std::unique_ptr<Command> Replay(const Recording& /*recording*/) override { return Ended(); }
  void Drain() noexcept override {}

 private:
  static std::unique_ptr<Command> Ended() {
    struct Nothing : Command {
      bool HasEnded() override { return true; }
      void Await() override {}
    };
    return std::make_unique<Nothing>();
  }
};

}  // namespace ciphermax::gpu
