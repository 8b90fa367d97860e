// What the operations on one ring share: memory, threads, and tables that are made at their first use.
#pragma once

#include <map>
#include <optional>

#include "key_tile.hpp"
#include "prepared_conversion.hpp"
#include "spans.hpp"
#include "tile_program.hpp"

namespace ciphermax {

struct CpuBuffer : Buffer {
  using Buffer::Buffer;
  std::vector<u64*> limbs;
  std::vector<LimbPool::Limb> full_limbs;
  std::unique_ptr<u64[]> short_limbs;
};

class CpuRing {
 public:
  CpuRing(const RingSpec& ring, const std::string& path, int thread_count);

  const Field& FieldOf(int prime) const { return *fields_[prime]; }
  u64* LimbOf(const Buffer& buffer, int item, int poly, int prime) const {
    const Shape& shape = buffer.shape;
    return static_cast<const CpuBuffer&>(buffer).limbs[shape.LimbIndex(item, poly, shape.PositionOf(prime, spec))];
  }
  // Makes `limb` a part of the buffer, in place of the one that it had.
  static u64* Adopt(Buffer& buffer, int item, int poly, int position, LimbPool::Limb limb);
  int ShiftOf(const Buffer& buffer) const { return spec.log_degree + 1 - BitLength(buffer.shape.words); }

  int row_words() const { return 1 << LogRowOf(spec.log_degree); }

  // Runs `count` tasks, each on all its spans of so many words.
  void ForSpans(int count, int words, const MakeTask& make) { RunSpans(threads, count, spec.degree(), words, make); }
  void ForRows(int count, const MakeTask& make) { ForSpans(count, row_words(), make); }

  // One limb of a sum whose result has this shape.
  Terms TermsOf(const ProductSum& sum, const Shape& shape, int item, int poly, int position) const;

  const PreparedConversion& ConversionOf(const ConversionName& name);
  Permutation PermutationOf(u32 galois);

  const RingSpec& spec;
  LimbPool pool;
  ThreadPool threads;
  MakeKeyTile* const make_key_tile;  // Null without vector AES.

 private:
  struct Automorphism {
    std::vector<BlockSource> blocks;
    std::vector<u64> patterns;
  };

  std::vector<std::optional<Field>> fields_;
  std::map<ConversionName, PreparedConversion> conversions_;
  std::map<u32, Automorphism> automorphisms_;
};

}  // namespace ciphermax
