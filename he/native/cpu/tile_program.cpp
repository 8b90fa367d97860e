#include "tile_program.hpp"

#include <algorithm>

namespace ciphermax {
namespace {

// Of all its limbs together, in one span.
constexpr std::size_t kCachedWords = 1 << 16;

}  // namespace

void TileProgram::Meet(const u64* limb) {
  if (std::find(limbs_.begin(), limbs_.end(), limb) == limbs_.end()) limbs_.push_back(limb);
}

void TileProgram::Write(u64* out, Terms terms) {
  Add(out, false, std::move(terms));
  Meet(out);
}

void TileProgram::WriteTile(u64* out, Terms terms) { Add(out, true, std::move(terms)); }

void TileProgram::Add(u64* out, bool in_tile, Terms terms) {
  const Terms& kept = terms_.emplace_back(std::move(terms));
  for (const VectorTerm& term : kept.vectors) {
    Meet(term.a);
    Meet(term.b);
  }
  for (const RunTerm& term : kept.runs) Meet(term.a);
  for (const ScalarTerm& term : kept.scalars) Meet(term.a);
  steps_.push_back({out, in_tile, SpanOf(kept.vectors), SpanOf(kept.runs), SpanOf(kept.scalars), kept.constant,
                    kept.transformed, kept.factor != 1, field_.FactorOf(kept.factor)});
}

int TileProgram::SpanWords(int most) const {
  int words = most;
  while (words > kTile && limbs_.size() * words > kCachedWords) words /= 2;
  return words;
}

void TileProgram::DrainAndRun(int words) const {
  Expected expected;
  for (int start = 0, length = SpanWords(words); start < words; start += length) {
    expected.Clear();
    Expect({start, start + length}, expected);
    Drain(expected.Start());
    Run({start, start + length});
  }
}

void TileProgram::Expect(Words span, Expected& expected) const {
  for (const u64* limb : limbs_) expected.Add(limb, span);
}

void TileProgram::Run(Words span) const {
  const Kernels& kernels = field_.kernels();
  for (int start = span.start; start < span.end; start += kTile) {
    for (const Dot& step : steps_) kernels.dot(step, start, field_.prime());
  }
}

}  // namespace ciphermax
