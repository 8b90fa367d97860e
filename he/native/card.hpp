// What a GPU does beyond backend.hpp, so that the host need not: it encodes plaintexts, expands seeds, and repeats work
// that it has recorded. The results are the host's, bit for bit.
#pragma once

#include <cstdint>
#include <optional>

#include "backend.hpp"

namespace ciphermax {

// Plain numbers on the card: doubles, or floats or integers of 4 bytes.
struct Table {
  Table(std::size_t initial_count, std::size_t initial_width) : count(initial_count), width(initial_width) {}
  virtual ~Table() = default;
  const std::size_t count, width;
};

// Where slots come from. At an offset, slot s has values[outputs[s] · width + inputs[s + offset]] times its gain, as
// `weightDiagonal` in he/linear/entries.ts defines. Without the two tables of indices it has values[s + offset].
struct Gather {
  const Table *values, *gains, *inputs, *outputs;
  u32 width, row_bits, period;
  u32 rotation;  // Slot s of the result is slot s + rotation.
  double scale;
};

// One item of `out`, from the offsets of its real and its imaginary part.
struct Plaintext {
  Buffer* out;
  int item;
  u32 real;
  std::optional<u32> imaginary;
};

// One polynomial of a buffer, and the stream of the seed that it takes.
struct UniformPoly {
  int item, poly;
  u32 stream;
};

// Launches, with the addresses that they had.
struct Tape {
  virtual ~Tape() = default;
};

class Card {
 public:
  static constexpr std::size_t kSeedBytes = 32;
  virtual ~Card() = default;

  virtual std::unique_ptr<Table> AllocateTable(std::size_t count, std::size_t width) = 0;
  virtual void WriteTable(Table& table, const void* bytes) = 0;
  // Needs doubles. No coefficient may reach 2^62.
  virtual void Encode(const Gather& gather, const std::vector<Plaintext>& plaintexts) = 0;
  // As `writeUniform` in he/ring/limbs.ts.
  virtual void Expand(Buffer& out, const std::uint8_t* seed, const std::vector<UniformPoly>& polys) = 0;

  // The launches of work are noted, and unless it `runs`, nothing more. Buffers that it allocates lie in an arena that
  // all tapes share, so they must be freed before the end. The arena keeps the size that it first had.
  virtual void StartRecording(std::size_t arena_bytes, bool runs) = 0;
  // In a pause, work runs and is not noted, and its buffers are ordinary ones.
  virtual void PauseRecording(bool paused) = 0;
  // Null if the launches cannot be repeated: the arena overflowed, a buffer moved, or data passed to or from the host.
  virtual std::unique_ptr<Tape> EndRecording() = 0;
  // The number of a tape's pieces, or 0 if a buffer that it uses has since been freed or evicted.
  virtual std::size_t Cue(Tape& tape) = 0;
  // Pieces follow their `Cue` with no other work between. They are short, so that the caller can stop.
  virtual void Play(Tape& tape, std::size_t piece) = 0;
};

}  // namespace ciphermax
