// Makes a key's tile with vector AES, written once over a vector V. The cipher keeps the processor busy while the
// stored half comes from memory.
#pragma once

#include <immintrin.h>

#include "../cpu/key_tile.hpp"
#include "../cpu/ntt.hpp"

namespace ciphermax {

template <class V>
bool MakeKeyTileWith(const KeyTile& request, u64* stored, u64* uniform) {
  using Vector = typename V::Vector;
  // Two units with a latency of four need eight blocks under way.
  constexpr int kLanes = sizeof(Vector) / sizeof(u64), kChains = 8, kRounds = 14;
  const KeyTile tile = request;
  const typename V::Unpacker unpack(tile.width);
  const std::uint8_t* packed = tile.packed;
  // A tile's counters differ only in their last byte.
  static_assert(kTile <= 512);
  Vector first, odd, highest{};
  for (int lane = 0; lane < kLanes; lane++) {
    first[lane] = __builtin_bswap64(lane % 2 == 0 ? tile.nonce : tile.block + lane / 2);
    odd[lane] = static_cast<u64>(lane % 2) << 56;
  }
  first ^= V::RoundKey(tile.round_keys);
  Vector counter{};
  for (int at = 0; at < kTile; at += kChains * kLanes, counter += odd * (kChains * kLanes / 2)) {
    Vector blocks[kChains];
    CIPHERMAX_UNROLL
    for (int j = 0; j < kChains; j++, packed += long{kLanes} * tile.width) {
      blocks[j] = first ^ counter ^ (odd * (j * kLanes / 2));
      if (j * kLanes % 8 == 0) __builtin_prefetch(packed + kPackedHeadStart, 0, 2);
      V::Put(stored + at + long{j} * kLanes, unpack(packed));
    }
    CIPHERMAX_UNROLL
    for (long round = 1; round < kRounds; round++) {
      const Vector key = V::RoundKey(tile.round_keys + 4 * round);
      CIPHERMAX_UNROLL
      for (Vector& block : blocks) block = V::Round(block, key);
    }
    const Vector key = V::RoundKey(tile.round_keys + 4L * kRounds);
    CIPHERMAX_UNROLL
    for (int j = 0; j < kChains; j++) {
      const Vector candidates = V::LastRound(blocks[j], key) & tile.mask;
      highest = V::Higher(highest, candidates, tile.q);
      V::Put(uniform + at + long{j} * kLanes, candidates);
    }
  }
  return V::AllBelow(highest, tile.q);
}

}  // namespace ciphermax
