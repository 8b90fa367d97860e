#include "spans.hpp"

#include <algorithm>
#include <climits>

namespace ciphermax {
namespace {

alignas(64) constexpr u64 kNothing[kChunkWords]{};
constexpr Chunks kLast{kNothing, INT_MAX, 0};

// Each thread has a stretch of the spans, and helps with the others' when it is through. Threads that took neighbouring
// spans all along would fetch each other's lines.
class Stretches {
 public:
  Stretches(int total, int count) : stretches_(count) {
    for (int i = 0; i < count; i++) {
      stretches_[i].next = long{total} * i / count;
      stretches_[i].end = long{total} * (i + 1) / count;
    }
  }

  // −1 if none is left. `place` moves on to the stretch that it is from.
  int Claim(int& place) {
    for (std::size_t tried = 0; tried < stretches_.size(); tried++, place = (place + 1) % stretches_.size()) {
      Stretch& stretch = stretches_[place];
      if (const int span = stretch.next++; span < stretch.end) return span;
    }
    return -1;
  }

 private:
  struct alignas(128) Stretch {
    std::atomic<int> next;
    int end;
  };
  std::vector<Stretch> stretches_;
};

}  // namespace

Fetcher IdleFetcher() { return {&kLast, 0, 0, 0}; }

Fetcher Expected::Start(long ticks) {
  list_.push_back(kLast);
  const long pace = ticks > count_ ? 1 + Fetcher::kWhole * long{count_} / ticks : Fetcher::kWhole;
  return {list_.data(), 0, static_cast<u64>(pace), 0};
}

void Expected::Clear() {
  list_.clear();
  count_ = 0;
}

void Drain(const Fetcher& fetcher) {
  long first = static_cast<long>(fetcher.reached / Fetcher::kWhole);
  for (const Chunks* chunks = fetcher.present; chunks->stride != 0; chunks++, first = 0) {
    for (long chunk = first; chunk < chunks->count; chunk++) {
      const volatile u64* words = chunks->first + chunk * chunks->stride;
      for (int i = 0; i < kChunkWords; i += 8) static_cast<void>(words[i]);
    }
  }
}

void RunSpans(ThreadPool& threads, int count, int degree, int words, const MakeTask& make) {
  const int each = degree / words, total = count * each;
  const auto span_of = [&](int turn) { return Words{turn % each * words, (turn % each + 1) * words}; };
  const int sharing = std::min(total, threads.size());
  Stretches stretches(total, sharing);
  threads.For(sharing, [&](int place) {
    Expected expected;
    long ticks = 0;
    int turn = stretches.Claim(place);
    for (std::shared_ptr<SpanTask> task = turn >= 0 ? make(turn / each) : nullptr; task != nullptr;) {
      const int next = stretches.Claim(place);
      std::shared_ptr<SpanTask> following;
      expected.Clear();
      if (next >= 0) {
        following = next / each == turn / each ? task : make(next / each);
        following->Expect(span_of(next), expected);
      }
      Fetcher fetcher = expected.Start(ticks);
      task->Run(span_of(turn), fetcher);
      Drain(fetcher);
      // Neighbouring spans are alike.
      ticks = fetcher.ticks;
      task = std::move(following);
      turn = next;
    }
    // Words that went past the caches must be in place before another thread reads them.
    std::atomic_thread_fence(std::memory_order_seq_cst);
  });
}

}  // namespace ciphermax
