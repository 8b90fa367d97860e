#include "tile_program.hpp"

#include <algorithm>

namespace ciphermax {
namespace {

constexpr int kFetchAhead = 2 * kTile;

}  // namespace

void TileProgram::Meet(Stream& stream) {
  streams_.push_back(&stream);
  const bool known = std::find(limbs_.begin(), limbs_.end(), stream.words) != limbs_.end();
  if (!known) limbs_.push_back(stream.words);
}

void TileProgram::Write(Stream out, Terms terms) { Meet(Add(out, false, std::move(terms)).out); }

void TileProgram::WriteTile(u64* out, Terms terms) { Add(WholeLimb(out), true, std::move(terms)); }

Dot& TileProgram::Add(Stream out, bool in_tile, Terms terms) {
  Terms& kept = terms_.emplace_back(std::move(terms));
  for (VectorTerm& term : kept.vectors) {
    Meet(term.a);
    Meet(term.b);
  }
  for (RunTerm& term : kept.runs) Meet(term.a);
  for (ScalarTerm& term : kept.scalars) Meet(term.a);
  return steps_.emplace_back(Dot{out, in_tile, SpanOf(kept.vectors), SpanOf(kept.runs), SpanOf(kept.scalars),
                                 kept.constant, kept.transformed, kept.factor != 1, field_.FactorOf(kept.factor)});
}

void TileProgram::FetchAndRun(Words span) {
  // There are too many limbs for the hardware to follow. Fetching them at an even pace keeps the memory busy.
  for (std::size_t i = 0; i < limbs_.size(); i++) {
    streams_[i * streams_.size() / limbs_.size()]->fetch = limbs_[i] + kFetchAhead;
  }
  Run(span);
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
