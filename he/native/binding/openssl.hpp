// What loading a key needs of the OpenSSL inside Node, on any thread. Its functions are looked up by name, so that the
// build needs no headers.
#pragma once

#include <dlfcn.h>

#include <array>
#include <memory>
#include <stdexcept>

#include "../modular.hpp"

namespace ciphermax {

class OpenSsl {
 public:
  static constexpr std::size_t kSeedBytes = 32;
  static constexpr std::size_t kDigestBytes = 32;

  // False in a build of Node that keeps OpenSSL to itself.
  bool available() const { return create_ && destroy_ && cipher_ && start_ && update_ && digest_ && sha256_; }

  void Sha256(std::uint8_t* digest, const std::uint8_t* bytes, std::size_t size) const {
    Check(digest_(bytes, size, digest, nullptr, sha256_(), nullptr) == 1);
  }

  // Uniform residues by rejection: each 8 bytes of the key stream are cut to the bits of q, and kept if below it. They
  // are those of `expandSeed` and `writeUniform` in TypeScript, bit for bit.
  void Expand(u64* words, std::size_t count, u64 q, const std::uint8_t* seed, u32 stream, u32 substream) const {
    const std::array<u32, 4> counter{__builtin_bswap32(stream), __builtin_bswap32(substream), 0, 0};
    const std::unique_ptr<void, decltype(destroy_)> context(create_(), destroy_);
    Check(context != nullptr && start_(context.get(), cipher_(), nullptr, seed, counter.data()) == 1);
    static constexpr std::array<u64, kChunk> kZeros{};
    std::array<u64, kChunk> random{};
    const u64 mask = ~u64{0} >> (64 - BitLength(q));
    for (std::size_t filled = 0; filled < count;) {
      int length = 0;
      Check(update_(context.get(), random.data(), &length, kZeros.data(), sizeof kZeros) == 1 &&
            length == sizeof kZeros);
      // Primes lie just under a power of two, so the branch is nearly always taken.
      for (std::size_t i = 0; i < kChunk && filled < count; i++) {
        if ((random[i] & mask) < q) words[filled++] = random[i] & mask;
      }
    }
  }

 private:
  // Words at a time, which stay in the first-level cache.
  static constexpr std::size_t kChunk = 1024;

  template <class Function>
  static Function* Find(const char* name) {
    return reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, name));
  }
  static void Check(bool done) {
    if (!done) throw std::runtime_error("OpenSSL could not check or expand a key.");
  }

  using Start = int(void* context, const void* cipher, void* engine, const void* key, const void* counter);
  using Update = int(void* context, void* out, int* out_length, const void* in, int in_length);
  using Digest = int(const void* in, std::size_t size, void* out, unsigned* length, const void* type, void* engine);

  void* (*create_)() = Find<void*()>("EVP_CIPHER_CTX_new");
  void (*destroy_)(void*) = Find<void(void*)>("EVP_CIPHER_CTX_free");
  const void* (*cipher_)() = Find<const void*()>("EVP_aes_256_ctr");
  Start* start_ = Find<Start>("EVP_EncryptInit_ex");
  Update* update_ = Find<Update>("EVP_EncryptUpdate");
  Digest* digest_ = Find<Digest>("EVP_Digest");
  const void* (*sha256_)() = Find<const void*()>("EVP_sha256");
};

}  // namespace ciphermax
