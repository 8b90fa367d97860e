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

void TileProgram::Write(Stream out, Terms terms) {
  Terms& kept = terms_.emplace_back(std::move(terms));
  for (VectorTerm& term : kept.vectors) {
    Meet(term.a);
    Meet(term.b);
  }
  for (RunTerm& term : kept.runs) Meet(term.a);
  for (ScalarTerm& term : kept.scalars) Meet(term.a);
  Dot& step = steps_.emplace_back(Dot{out, SpanOf(kept.vectors), SpanOf(kept.runs), SpanOf(kept.scalars), kept.constant,
                                      kept.transformed, kept.factor != 1, field_.FactorOf(kept.factor)});
  Meet(step.out);
}

void TileProgram::Run(int start, int end) {
  // There are too many limbs for the hardware to follow. Fetching them at an even pace keeps the memory busy.
  for (std::size_t i = 0; i < limbs_.size(); i++) {
    streams_[i * streams_.size() / limbs_.size()]->fetch = limbs_[i] + kFetchAhead;
  }
  const Kernels& kernels = field_.kernels();
  for (; start < end; start += kTile) {
    for (const Dot& step : steps_) kernels.dot(step, start, field_.prime());
  }
}

}  // namespace ciphermax
