// A tape is the stream's launches, and the pool's note of where their blocks lay.
#include "gpu_backend.hpp"

namespace ciphermax::gpu {
namespace {

struct DeviceTape : Tape {
  std::vector<Piece> pieces;
  Footprint footprint;
  Size cued_at = 0;  // By the pool's clock.
};

}  // namespace

void GpuBackend::StartRecording(Size arena_bytes, bool runs) {
  pool_.StartNoting(arena_bytes / sizeof(u64));
  stream_.StartCapture(runs);
}

void GpuBackend::PauseRecording(bool paused) {
  pool_.PauseNoting(paused);
  stream_.PauseCapture(paused);
}

std::unique_ptr<Tape> GpuBackend::EndRecording() {
  std::optional<Footprint> footprint = pool_.EndNoting();
  std::optional<std::vector<Piece>> pieces = stream_.EndCapture(footprint.has_value());
  if (!footprint || !pieces) return nullptr;
  auto tape = std::make_unique<DeviceTape>();
  tape->pieces = std::move(*pieces);
  tape->footprint = std::move(*footprint);
  return tape;
}

Size GpuBackend::Cue(Tape& tape) {
  auto& own = static_cast<DeviceTape&>(tape);
  if (!pool_.Revisit(own.footprint)) return 0;
  own.cued_at = pool_.clock();
  return own.pieces.size();
}

void GpuBackend::Play(Tape& tape, Size piece) {
  auto& own = static_cast<DeviceTape&>(tape);
  if (own.cued_at != pool_.clock() || piece >= own.pieces.size()) {
    throw std::invalid_argument("Invalid call to the addon: this piece of a recording is not cued.");
  }
  stream_.Replay(own.pieces[piece]);
}

}  // namespace ciphermax::gpu
