// The CPU keeps a key as it is stored: one half packed, and a seed for the other. That is three eighths of its words'
// memory and traffic. A product makes the words as it needs them, a tile at a time, in the first-level cache.
#pragma once

#include "../aes.hpp"
#include "../openssl.hpp"
#include "cpu_ring.hpp"

namespace ciphermax {

struct PackedKey : Buffer {
  PackedKey(Shape initial, StoredKey from, CpuRing& owner);
  ~PackedKey() override { ring.pool.Uncharge(bytes()); }
  std::size_t bytes() const { return shape.count * starts.back(); }

  CpuRing& ring;
  const StoredKey stored;
  const std::vector<std::size_t> starts;
  aes::RoundKeys round_keys;
  // For each digit and position, the words before which a candidate is rejected. With those a reader can start
  // anywhere.
  std::vector<std::vector<int>> rejections;
};

struct alignas(64) KeyRoom {
  u64 words[2][kTile];
};

// This thread's, until its next call.
KeyRoom* KeyRooms(std::size_t count);

// Goes through one digit of a key at one prime. The key need not be packed.
class KeyReader {
 public:
  KeyReader(const CpuRing& ring, const Buffer& key, int digit, int prime);

  void Seek(int word);
  // The next kTile words of both polynomials, in `room` or where they lie.
  LimbPair Next(KeyRoom& room);
  // Goes through the whole limb.
  std::vector<int> FindRejections(int words);

 private:
  bool Make(u64* stored, u64* uniform);
  void Reject(KeyRoom& room);

  LimbPair whole_{};
  MakeKeyTile* make_;
  OpenSsl::Cipher cipher_{nullptr, nullptr};  // Without `make_`.
  KeyTile tile_{};
  const std::uint8_t* packed_ = nullptr;
  const std::vector<int>* rejections_ = nullptr;
  int word_ = 0;
  u64 drawn_ = 0;  // Candidates so far, with the rejected ones.
};

}  // namespace ciphermax
