#include "key_reader.hpp"

#include <algorithm>

#include "../words.hpp"

namespace ciphermax {

PackedKey::PackedKey(Shape initial, StoredKey from, CpuRing& owner)
    : Buffer(initial, true),
      ring(owner),
      stored(std::move(from)),
      starts(PackedStarts(initial, owner.spec)),
      round_keys(aes::RoundKeysOf(stored.seed)),
      rejections(static_cast<std::size_t>(shape.count) * shape.width()) {
  for (u32& word : round_keys) word = __builtin_bswap32(word);
  ring.threads.For(static_cast<int>(rejections.size()), [this](int limb) {
    KeyReader reader(ring, *this, limb / shape.width(), shape.PrimeAt(limb % shape.width(), ring.spec));
    rejections[limb] = reader.FindRejections(shape.words);
  });
  ring.pool.Charge(bytes());
}

KeyRoom* KeyRooms(std::size_t count) {
  thread_local std::vector<KeyRoom> rooms;
  rooms.resize(std::max(rooms.size(), count));
  return rooms.data();
}

KeyReader::KeyReader(const CpuRing& ring, const Buffer& key, int digit, int prime) : make_(ring.make_key_tile) {
  if (!key.packed) {
    whole_ = {{ring.LimbOf(key, digit, 0, prime), ring.LimbOf(key, digit, 1, prime)}};
    return;
  }
  const auto& own = static_cast<const PackedKey&>(key);
  const Field& field = ring.FieldOf(prime);
  const int position = key.shape.PositionOf(prime, ring.spec);
  packed_ = own.stored.items[digit] + own.starts[position];
  rejections_ = &own.rejections[digit * key.shape.width() + position];
  tile_ = {own.round_keys.data(),
           static_cast<u64>(digit) << 32 | prime,
           0,
           field.q(),
           ~u64{0} >> (64 - field.bits()),
           packed_,
           (field.bits() + 7) / 8};
  if (make_ == nullptr) cipher_ = OpenSsl::Find()->OpenCipher(own.stored.seed);
}

void KeyReader::Seek(int word) {
  word_ = word;
  if (packed_ == nullptr) return;
  drawn_ = word + (std::lower_bound(rejections_->begin(), rejections_->end(), word) - rejections_->begin());
}

LimbPair KeyReader::Next(KeyRoom& room) {
  const int word = std::exchange(word_, word_ + kTile);
  if (packed_ == nullptr) return {{whole_.polys[0] + word, whole_.polys[1] + word}};
  tile_.packed = packed_ + word * tile_.width;
  // Primes lie just under a power of two, so few limbs have any candidate that is rejected.
  if (drawn_ % kTile == 0 && Make(room.words[0], room.words[1])) {
    drawn_ += kTile;
  } else {
    Reject(room);
  }
  return {{room.words[0], room.words[1]}};
}

std::vector<int> KeyReader::FindRejections(int words) {
  std::vector<int> found;
  KeyRoom& room = *KeyRooms(1);
  for (int word = 0; word < words; drawn_ += kTile) {
    if (Make(room.words[0], room.words[1])) {
      word += kTile;
      continue;
    }
    for (const u64 candidate : room.words[1]) {
      if (candidate < tile_.q) {
        word++;
      } else {
        found.push_back(word);
      }
    }
  }
  return found;
}

bool KeyReader::Make(u64* stored, u64* uniform) {
  tile_.block = drawn_ / kTile * (kTile / 2);
  if (make_ != nullptr) return make_(tile_, stored, uniform);
  const KeyTile tile = tile_;
  for (long i = 0; i < kTile / 2; i++) {
    uniform[2 * i] = __builtin_bswap64(tile.nonce);
    uniform[2 * i + 1] = __builtin_bswap64(tile.block + i);
  }
  OpenSsl::Find()->Encrypt(cipher_, uniform, kTile);
  Unpack(stored, kTile, tile.packed, tile.width, tile.q);
  u64 below = ~u64{0};
  for (int i = 0; i < kTile; i++) {
    uniform[i] &= tile.mask;
    below &= uniform[i] - tile.q;
  }
  return below >> 63 != 0;
}

void KeyReader::Reject(KeyRoom& room) {
  u64 candidates[kTile];
  for (int filled = 0; filled < kTile;) {
    Make(room.words[0], candidates);
    for (u64 i = drawn_ % kTile; i < kTile && filled < kTile; i++, drawn_++) {
      if (candidates[i] < tile_.q) room.words[1][filled++] = candidates[i];
    }
  }
}

}  // namespace ciphermax
