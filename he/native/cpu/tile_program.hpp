// Element-wise work at one prime. It is described once, and then run tile by tile, so that an operand which several
// results share comes from memory once.
#pragma once

#include <deque>
#include <vector>

#include "field.hpp"
#include "spans.hpp"

namespace ciphermax {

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

  void Add(const u64* a, u64 scalar = 1) { scalars.push_back({a, scalar}); }
  // Each word of the limb serves 2^shift words of a.
  void Add(const u64* a, const u64* limb, int shift) {
    if (shift == 0) return vectors.push_back({a, limb});
    runs.push_back({a, limb, shift});
  }
};

class TileProgram {
 public:
  explicit TileProgram(const Field& field) : field_(field) {}

  void Write(u64* out, Terms terms);
  // Each tile of the result takes the place of the last.
  void WriteTile(u64* out, Terms terms);
  // Those that it reads or writes.
  const std::vector<const u64*>& limbs() const { return limbs_; }

  // The longest span, up to `most` words, whose limbs stay in the second-level cache.
  int SpanWords(int most) const;

  // For words that nobody has expected.
  void DrainAndRun(int words) const;
  void Expect(Words span, Expected& expected) const;
  void Run(Words span) const;

 private:
  void Add(u64* out, bool in_tile, Terms terms);
  void Meet(const u64* limb);

  const Field& field_;
  std::deque<Terms> terms_;
  std::vector<Dot> steps_;
  std::vector<const u64*> limbs_;
};

}  // namespace ciphermax
