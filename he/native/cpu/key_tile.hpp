// A tile of one limb of a key, made from its stored form. Like kernels.hpp, this header holds plain data only.
#pragma once

#include "kernels.hpp"

namespace ciphermax {

// Bytes by which the stored half is fetched ahead.
constexpr int kPackedHeadStart = 4096;

// The counter of a seed's stream is the big-endian words (nonce, block), and each block gives two candidates.
struct KeyTile {
  const u32* round_keys;  // In the order of their bytes.
  u64 nonce;
  u64 block;  // A multiple of kTile / 2.
  u64 q;
  u64 mask;  // The bits of q.
  const std::uint8_t* packed;
  int width;  // Bytes a packed word. Up to eight bytes after the last one are read too.
};

// Unpacks kTile words into `stored`, and puts as many candidates into `uniform`. True if all of these are below q.
using MakeKeyTile = bool(const KeyTile& tile, u64* stored, u64* uniform);

MakeKeyTile MakeKeyTile256, MakeKeyTile512;

}  // namespace ciphermax
