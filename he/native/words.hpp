// Conversions between limbs and what TypeScript holds: packed bytes, random bytes and doubles.
#pragma once

#include <algorithm>
#include <cstring>
#include <vector>

#include "backend.hpp"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "Stored words are little-endian.");

namespace ciphermax {

// Where each limb of a packed polynomial starts, and where the last one ends. A word takes as many bytes as its prime.
inline std::vector<std::size_t> PackedStarts(const Shape& shape, const RingSpec& ring) {
  std::vector<std::size_t> starts{0};
  for (int position = 0; position < shape.width(); position++) {
    const std::size_t width = (BitLength(ring.primes[shape.PrimeAt(position, ring)]) + 7) / 8;
    starts.push_back(starts.back() + width * shape.words);
  }
  return starts;
}

// Reads words of `width` bytes. False if one is not below q.
inline bool Unpack(u64* words, std::size_t count, const std::uint8_t* bytes, std::size_t width, u64 q) {
  const u64 mask = ~u64{0} >> (64 - 8 * width);
  const std::size_t whole = count > 2 ? count - 2 : 0;
  bool reduced = true;
  for (std::size_t i = 0; i < count; i++) {
    u64 word = 0;
    if (i < whole) {
      std::memcpy(&word, bytes + i * width, 8);
    } else {
      std::memcpy(&word, bytes + i * width, width);
    }
    words[i] = word & mask;
    reduced &= (word & mask) < q;
  }
  return reduced;
}

// Whether packed words are all below q. It reads up to four bytes after them.
inline bool AllBelow(const std::uint8_t* bytes, std::size_t count, u64 q) {
  const int width = (BitLength(q) + 7) / 8;
  const u64 mask = ~u64{0} >> (64 - 8 * width);
  u64 largest = 0;
  for (std::size_t i = 0; i < count; i++) {
    u64 word = 0;
    std::memcpy(&word, bytes + i * width, 8);
    largest = std::max(largest, word & mask);
  }
  return largest < q;
}

inline void Pack(std::uint8_t* bytes, const std::vector<u64>& words, std::size_t width) {
  const std::size_t count = words.size(), whole = count > 2 ? count - 2 : 0;
  for (std::size_t i = 0; i < whole; i++) std::memcpy(bytes + i * width, &words[i], 8);
  for (std::size_t i = whole; i < count; i++) std::memcpy(bytes + i * width, &words[i], width);
}

// Uniform residues by rejection: each 8 bytes are cut to the bits of q, and kept if below it. False if they run out.
inline bool SampleUniform(std::vector<u64>& words, const std::uint8_t* bytes, std::size_t size, u64 q) {
  const u64 mask = ~u64{0} >> (64 - BitLength(q));
  const std::size_t count = words.size();
  std::size_t filled = 0;
  for (std::size_t at = 0; filled < count && at + 8 <= size; at += 8) {
    u64 word = 0;
    std::memcpy(&word, bytes + at, 8);
    words[filled] = word & mask;
    filled += (word & mask) < q ? 1 : 0;
  }
  return filled == count;
}

// The integers nearest to zero that have these residues modulo one prime, or two.
inline void Center(double* out, const std::vector<std::vector<u64>>& residues, const std::vector<u64>& primes) {
  const bool two = residues.size() == 2;
  const u64 q0 = primes[0], q1 = two ? primes[1] : 1, inverse = two ? InvMod(q0, q1) : 0;
  const u128 modulus = static_cast<u128>(q0) * q1;
  for (std::size_t i = 0; i < residues[0].size(); i++) {
    u128 x = residues[0][i];
    if (two) x += static_cast<u128>(q0) * MulMod(residues[1][i] + q1 - residues[0][i] % q1, inverse, q1);
    out[i] = static_cast<double>(static_cast<__int128>(x - (x > modulus / 2 ? modulus : 0)));
  }
}

}  // namespace ciphermax
