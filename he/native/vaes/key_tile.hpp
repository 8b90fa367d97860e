// Makes a key's tile with vector AES, written once over a vector V. The cipher keeps the processor busy while the
// stored half comes from memory.
#pragma once

#include <immintrin.h>

#include "../cpu/key_tile.hpp"
#include "../cpu/unrolling.hpp"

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
  // The last byte of each block.
  constexpr Vector kOdd = V::kOdd << 56;
  const Vector numbers = (-V::kOdd & __builtin_bswap64(tile.block)) + (V::kPairs << 56);
  const Vector first = (((V::kOdd - 1) & __builtin_bswap64(tile.nonce)) | numbers) ^ V::RoundKey(tile.round_keys);
  Vector highest{};
  Vector counter{};
  for (int at = 0; at < kTile; at += kChains * kLanes, counter += kOdd * (kChains * kLanes / 2)) {
    Vector blocks[kChains];
    CIPHERMAX_UNROLL
    for (int j = 0; j < kChains; j++) blocks[j] = first ^ counter ^ (kOdd * (j * kLanes / 2));
    CIPHERMAX_UNROLL
    for (long round = 1; round < kRounds; round++) {
      const Vector key = V::RoundKey(tile.round_keys + 4 * round);
      CIPHERMAX_UNROLL
      for (Vector& block : blocks) block = V::Round(block, key);
      // Between the rounds, the cipher's units are never left without work.
      if (round > kChains) continue;
      if ((round - 1) * kLanes % 8 == 0) __builtin_prefetch(packed + kPackedHeadStart, 0, 2);
      V::Put(stored + at + (round - 1) * kLanes, unpack(packed));
      packed += long{kLanes} * tile.width;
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
