// Puts stored keys on a device. he/ring/addon.ts describes each call.
#pragma once

#include <atomic>
#include <map>

#include "../card.hpp"
#include "../mapping.hpp"
#include "../openssl.hpp"
#include "../words.hpp"
#include "registry.hpp"

namespace ciphermax {

class KeyCalls {
 public:
  using Info = const Napi::CallbackInfo&;

  KeyCalls(Backend& backend, Registry<Buffer>& buffers) : backend_(backend), ring_(backend.ring()), buffers_(buffers) {}

  Napi::ArrayBuffer MapFile(Info info) {
    const int size = IntOf(info[1]);
    Require(size > 0, "an empty file cannot be mapped");
    for (auto file = files_.begin(); file != files_.end();) file = file->second.expired() ? files_.erase(file) : ++file;
    const auto mapping = std::make_shared<Mapping>(IntOf(info[0]), size);
    files_[mapping->data()] = mapping;
    return Napi::ArrayBuffer::New(info.Env(), mapping->data(), size, [mapping](Napi::Env, void*) {});
  }

  Napi::Value Checksums(Info info) {
    const OpenSsl* openssl = OpenSsl::Find();
    if (openssl == nullptr) return info.Env().Undefined();
    std::vector<std::pair<const std::uint8_t*, std::size_t>> parts;
    for (const Napi::Value& part : ListOf(info[0]))
      parts.emplace_back(BytesOf(part).Data(), BytesOf(part).ByteLength());
    Napi::Uint8Array digests = Napi::Uint8Array::New(info.Env(), parts.size() * OpenSsl::kDigestBytes);
    backend_.Spread(static_cast<int>(parts.size()), [&, out = digests.Data()](int i) {
      openssl->Sha256(out + i * OpenSsl::kDigestBytes, parts[i].first, parts[i].second);
    });
    return digests;
  }

  Napi::Value PackKey(Info info) {
    Require(backend_.PacksKeys(), "this device packs no keys");
    const Shape shape{IntOf(info[0]), 2, IntOf(info[1]), IntOf(info[2]), ring_.degree()};
    CheckShape(shape, ring_);
    const std::vector<std::size_t> starts = PackedStarts(shape, ring_);
    const Napi::Uint8Array bytes = BytesOf(info[3]);
    Require(bytes.ByteLength() >= Card::kSeedBytes + shape.count * starts.back() + 8, "the bytes do not fit the key");
    StoredKey stored{FileOf(bytes), bytes.Data(), {}};
    if (stored.pages == nullptr) {
      const auto copy = std::make_shared<Mapping>(bytes.Data(), bytes.ByteLength());
      stored = {copy, copy->data(), {}};
    }
    for (int item = 0; item < shape.count; item++) {
      stored.items.push_back(stored.seed + Card::kSeedBytes + item * starts.back());
    }
    if (!IsReduced(shape, stored, starts)) return info.Env().Undefined();
    return Napi::Number::New(info.Env(), buffers_.Add(backend_.PackKey(shape, std::move(stored))));
  }

  bool PacksKeys(Info /*info*/) { return backend_.PacksKeys(); }

 private:
  // Null unless the bytes lie in a mapped file. Its pages are given up with the last copy of the result.
  std::shared_ptr<const void> FileOf(const Napi::Uint8Array& bytes) const {
    const auto found = files_.find(bytes.ArrayBuffer().Data());
    const std::shared_ptr<Mapping> file = found != files_.end() ? found->second.lock() : nullptr;
    if (file == nullptr) return nullptr;
    return {file->data(), [file](const void*) { file->Leave(); }};
  }

  bool IsReduced(const Shape& shape, const StoredKey& stored, const std::vector<std::size_t>& starts) {
    std::atomic<bool> reduced = true;
    backend_.Spread(shape.count * shape.width(), [&](int limb) {
      const int position = limb % shape.width();
      const std::uint8_t* bytes = stored.items[limb / shape.width()] + starts[position];
      if (!AllBelow(bytes, shape.words, ring_.primes[shape.PrimeAt(position, ring_)])) reduced = false;
    });
    return reduced;
  }

  Backend& backend_;
  const RingSpec& ring_;
  Registry<Buffer>& buffers_;
  std::map<const void*, std::weak_ptr<Mapping>> files_;
};

}  // namespace ciphermax
