// How a kernel serves its `Fetcher`.
#pragma once

#include "kernels.hpp"
#include "unrolling.hpp"

namespace ciphermax {

// A kernel ticks about every 64 cycles. A pace below one chunk fetches some twice, which is cheaper than a branch.
CIPHERMAX_INLINE static void Tick(Fetcher& fetcher) {
  long chunk = fetcher.reached / Fetcher::kWhole;
  if (__builtin_expect(chunk >= fetcher.present->count, 0)) {
    fetcher.present++;
    fetcher.reached %= Fetcher::kWhole;
    chunk = 0;
  }
  const u64* const words = fetcher.present->first + chunk * fetcher.present->stride;
  CIPHERMAX_UNROLL
  for (int i = 0; i < kChunkWords; i += 8) __builtin_prefetch(words + i, 0, 2);
  fetcher.reached += fetcher.pace;
  fetcher.ticks++;
}

// For a loop that has come to word `at`.
template <int kEvery>
CIPHERMAX_INLINE static void TickEvery(Fetcher& fetcher, long at) {
  if (at % kEvery == 0) Tick(fetcher);
}

}  // namespace ciphermax
