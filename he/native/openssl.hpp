// What keys need of the OpenSSL inside Node, on any thread. Its functions are looked up by name, so that the build
// needs no headers.
#pragma once

#include <dlfcn.h>

#include <memory>
#include <stdexcept>

#include "modular.hpp"

namespace ciphermax {

class OpenSsl {
 public:
  static constexpr std::size_t kDigestBytes = 32;
  using Cipher = std::unique_ptr<void, void (*)(void*)>;

  // Null in a build of Node that keeps OpenSSL to itself.
  static const OpenSsl* Find() {
    static const OpenSsl found;
    const bool whole = found.create_ && found.destroy_ && found.aes_ && found.start_ && found.update_;
    return whole && found.digest_ && found.sha256_ ? &found : nullptr;
  }

  void Sha256(std::uint8_t* digest, const std::uint8_t* bytes, std::size_t size) const {
    Check(digest_(bytes, size, digest, nullptr, sha256_(), nullptr) == 1);
  }

  // AES-256, block by block.
  Cipher OpenCipher(const std::uint8_t* key) const {
    Cipher cipher(create_(), destroy_);
    Check(cipher != nullptr && start_(cipher.get(), aes_(), nullptr, key, nullptr) == 1);
    return cipher;
  }
  void Encrypt(const Cipher& cipher, u64* words, int count) const {
    int length = 0;
    Check(update_(cipher.get(), words, &length, words, 8 * count) == 1 && length == 8 * count);
  }

 private:
  template <class Function>
  static Function* Named(const char* name) {
    return reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, name));
  }
  static void Check(bool done) {
    if (!done) throw std::runtime_error("OpenSSL could not check or expand a key.");
  }

  using Start = int(void* context, const void* cipher, void* engine, const void* key, const void* counter);
  using Update = int(void* context, void* out, int* out_length, const void* in, int in_length);
  using Digest = int(const void* in, std::size_t size, void* out, unsigned* length, const void* type, void* engine);

  void* (*create_)() = Named<void*()>("EVP_CIPHER_CTX_new");
  void (*destroy_)(void*) = Named<void(void*)>("EVP_CIPHER_CTX_free");
  const void* (*aes_)() = Named<const void*()>("EVP_aes_256_ecb");
  Start* start_ = Named<Start>("EVP_EncryptInit_ex");
  Update* update_ = Named<Update>("EVP_EncryptUpdate");
  Digest* digest_ = Named<Digest>("EVP_Digest");
  const void* (*sha256_)() = Named<const void*()>("EVP_sha256");
};

}  // namespace ciphermax
