#include "tile_program.hpp"

#include <algorithm>

namespace ciphermax {
namespace {

constexpr int kFetchAhead = 2 * kTile;

template <class T>
Span<T> SpanOf(const std::vector<T>& terms) {
  return {terms.data(), terms.data() + terms.size()};
}

}  // namespace

void TileProgram::Meet(Stream& stream) {
  streams_.push_back(&stream);
  const bool known = std::find(limbs_.begin(), limbs_.end(), stream.words) != limbs_.end();
  if (stream.mask != 0 && !known) limbs_.push_back(stream.words);
}

void TileProgram::Permute(Stream tile, const u64* limb, const Permutation& permutation) {
  steps_.emplace_back(Move{const_cast<u64*>(tile.words), limb, permutation});
}

void TileProgram::Write(Stream out, Terms terms) {
  Terms& kept = terms_.emplace_back(std::move(terms));
  for (VectorTerm& term : kept.vectors) {
    Meet(term.a);
    Meet(term.b);
  }
  for (RunTerm& term : kept.runs) Meet(term.a);
  for (ScalarTerm& term : kept.scalars) Meet(term.a);
  auto& step =
      steps_.emplace_back(Dot{out, SpanOf(kept.vectors), SpanOf(kept.runs), SpanOf(kept.scalars), kept.constant,
                              kept.transformed, kept.factor != 1, field_.FactorOf(kept.factor)});
  Meet(std::get<Dot>(step).out);
}

void TileProgram::Run(int start, int end) {
  // There are too many limbs for the hardware to follow. Fetching them at an even pace keeps the memory busy.
  for (std::size_t i = 0; i < limbs_.size(); i++) {
    streams_[i * streams_.size() / limbs_.size()]->fetch = limbs_[i] + kFetchAhead;
  }
  const Kernels& kernels = field_.kernels();
  for (; start < end; start += kTile) {
    for (const auto& step : steps_) {
      if (const Move* move = std::get_if<Move>(&step)) {
        kernels.permute(move->tile, move->limb, move->permutation, start);
      } else {
        kernels.dot(std::get<Dot>(step), start, field_.prime());
      }
    }
  }
}

}  // namespace ciphermax
