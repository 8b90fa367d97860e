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
  Vector counter, step, below = ~Vector{};
  for (int lane = 0; lane < kLanes; lane++) {
    counter[lane] = lane % 2 == 0 ? tile.nonce : tile.block + lane / 2;
    step[lane] = lane % 2 * kLanes / 2;
  }
  for (int at = 0; at < kTile; at += kChains * kLanes) {
    Vector blocks[kChains];
    CIPHERMAX_UNROLL
    for (int j = 0; j < kChains; j++, counter += step, packed += long{kLanes} * tile.width) {
      blocks[j] = V::Swapped(counter) ^ V::RoundKey(tile.round_keys);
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
      below &= candidates - tile.q;
      V::Put(uniform + at + long{j} * kLanes, candidates);
    }
  }
  return V::AllNegative(below);
}

}  // namespace ciphermax
