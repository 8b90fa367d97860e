// Bytes in pages of their own: those of a file, which the system shares between processes, or a copy.
#pragma once

#include <sys/mman.h>

#include <cerrno>
#include <cstring>
#include <new>

#include "backend.hpp"

namespace ciphermax {

class Mapping {
 public:
  Mapping(int file, std::size_t size) : size_(size), start_(Map(PROT_READ, MAP_SHARED, file)) {}
  Mapping(const std::uint8_t* bytes, std::size_t size)
      : size_(size), start_(Map(PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1)) {
#ifdef MADV_HUGEPAGE
    madvise(start_, size, MADV_HUGEPAGE);
#endif
    std::memcpy(start_, bytes, size);
  }
  ~Mapping() { munmap(start_, size_); }
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;

  std::uint8_t* data() const { return static_cast<std::uint8_t*>(start_); }
  // Takes a file's pages off this process's account, without waiting for the garbage collector. It stays readable.
  void Leave() const { madvise(start_, size_, MADV_DONTNEED); }

 private:
  void* Map(int protection, int flags, int file) const {
    void* start = mmap(nullptr, size_, protection, flags, file, 0);
    if (start != MAP_FAILED) return start;
    if (errno == ENOMEM) throw std::bad_alloc();
    throw Failure("BAD_FILE", "Its file system cannot map it into memory. Move the keys to a local disk.");
  }

  const std::size_t size_;
  void* const start_;
};

}  // namespace ciphermax
