// Work on limbs, cut into spans that fit in the second-level cache. Threads take spans in turn, and each fetches the
// words of its next span while it computes the present one.
#pragma once

#include <memory>
#include <vector>

#include "kernels.hpp"
#include "thread_pool.hpp"

namespace ciphermax {

// What a span will read or write, in that order.
class Expected {
 public:
  // Words beyond `most` are ignored. By default they would push the others out of the second-level cache.
  explicit Expected(int most = 1 << 17) : most_(most / kChunkWords) {}

  void Clear();
  void Add(Chunks chunks) {
    if (count_ >= most_) return;
    count_ += chunks.count;
    list_.push_back(chunks);
  }
  void Add(const u64* limb, Words span) {
    Add({limb + span.start, (span.end - span.start + kChunkWords - 1) / kChunkWords, kChunkWords});
  }
  // Ends the list. It is spread over so many ticks, since a processor drops what it is asked to fetch too fast.
  Fetcher Start(long ticks = 0);

 private:
  const int most_;
  int count_ = 0;
  std::vector<Chunks> list_;
};

// With nothing to fetch.
Fetcher IdleFetcher();

// Reads what the ticks have not come to. One limb after another, that is twice as fast as a kernel's many at once.
void Drain(const Fetcher& fetcher);

// Each thread has its own.
class SpanTask {
 public:
  virtual ~SpanTask() = default;
  virtual void Expect(Words span, Expected& expected) const = 0;
  virtual void Run(Words span, Fetcher& fetcher) = 0;
};

using MakeTask = std::function<std::shared_ptr<SpanTask>(int index)>;

void RunSpans(ThreadPool& threads, int count, int degree, int words, const MakeTask& make);

}  // namespace ciphermax
