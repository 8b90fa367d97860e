// The table and the round keys of AES-256 (FIPS 197), for the devices that expand seeds themselves. Seeds are public,
// so looking up a table leaks nothing.
#pragma once

#include <array>
#include <cstdint>

#include "modular.hpp"

namespace ciphermax::aes {

using Box = std::array<u32, 256>;
// Big-endian words, four a round.
using RoundKeys = std::array<u32, 60>;

// Times x, in the field of AES.
inline u32 Doubled(u32 byte) { return byte << 1 ^ (byte >> 7) * 0x11b; }

// The inverse in that field, and then an affine map. The powers of 3 are all its units.
inline const Box& SubstitutionBox() {
  static const Box made = [] {
    Box powers{1}, box{0x63};
    for (std::size_t i = 1; i < powers.size(); i++) powers[i] = powers[i - 1] ^ Doubled(powers[i - 1]);
    for (std::size_t i = 0; i < 255; i++) {
      const u32 inverse = powers[255 - i], sum = inverse ^ inverse << 1 ^ inverse << 2 ^ inverse << 3 ^ inverse << 4;
      box[powers[i]] = (sum ^ sum >> 8 ^ 0x63) & 0xff;
    }
    return box;
  }();
  return made;
}

inline RoundKeys RoundKeysOf(const std::uint8_t* seed) {
  const Box& box = SubstitutionBox();
  const auto substituted = [&box](u32 x) {
    return box[x >> 24] << 24 | box[x >> 16 & 255] << 16 | box[x >> 8 & 255] << 8 | box[x & 255];
  };
  RoundKeys keys{};
  for (std::size_t i = 0; i < 32; i++) keys[i / 4] = keys[i / 4] << 8 | seed[i];
  for (std::size_t i = 8; i < keys.size(); i++) {
    u32 word = keys[i - 1];
    if (i % 8 == 0) word = substituted(word << 8 | word >> 24) ^ 1U << (23 + i / 8);
    if (i % 8 == 4) word = substituted(word);
    keys[i] = keys[i - 8] ^ word;
  }
  return keys;
}

}  // namespace ciphermax::aes
