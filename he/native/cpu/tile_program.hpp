// Element-wise work at one prime. It is described once, and then run tile by tile, so that an operand which several
// results share comes from memory once.
#pragma once

#include <deque>
#include <vector>

#include "field.hpp"
#include "spans.hpp"

namespace ciphermax {

inline Stream WholeLimb(const u64* limb) { return {limb, nullptr}; }

template <class T>
Span<T> SpanOf(const std::vector<T>& terms) {
  return {terms.data(), terms.data() + terms.size()};
}

// The parts of a `Dot`.
struct Terms {
  std::vector<VectorTerm> vectors;
  std::vector<RunTerm> runs;
  std::vector<ScalarTerm> scalars;
  u64 constant = 0;
  const u64* transformed = nullptr;
  u64 factor = 1;

  void Add(Stream a, u64 scalar = 1) { scalars.push_back({a, scalar}); }
  void Add(Stream a, Stream b) { vectors.push_back({a, b}); }
  // Each word of the limb serves 2^shift words of a.
  void Add(Stream a, const u64* limb, int shift) {
    if (shift == 0) return Add(a, WholeLimb(limb));
    runs.push_back({a, limb, shift});
  }
};

class TileProgram {
 public:
  explicit TileProgram(const Field& field) : field_(field) {}

  void Write(Stream out, Terms terms);
  // Each tile of the result takes the place of the last.
  void WriteTile(u64* out, Terms terms);
  // Those that it reads or writes.
  const std::vector<const u64*>& limbs() const { return limbs_; }

  // For words that nobody has expected.
  void FetchAndRun(Words span);
  void Expect(Words span, Expected& expected) const;
  void Run(Words span) const;

 private:
  Dot& Add(Stream out, bool in_tile, Terms terms);
  void Meet(Stream& stream);

  const Field& field_;
  std::deque<Terms> terms_;
  std::vector<Stream*> streams_;
  std::deque<Dot> steps_;
  std::vector<const u64*> limbs_;
};

}  // namespace ciphermax
