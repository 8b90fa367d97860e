// The back end that runs on a GPU, through any driver. The host only prepares constants and describes launches, each of
// which covers every limb of every item.
#pragma once

#include <map>

#include "../card.hpp"
#include "../conversion.hpp"
#include "pool.hpp"
#include "twiddles.hpp"

namespace ciphermax::gpu {

struct Settings {
  Size group, tile;  // As the program was compiled.
  Size slab_words, slabs;
  bool doubles;  // Whether the program has the NTT in doubles.
};

class GpuBackend : public Backend, public Card {
 public:
  GpuBackend(RingSpec spec, std::unique_ptr<Driver> driver, const Settings& settings);

  std::unique_ptr<Buffer> Allocate(Shape shape) override;
  void Write(Buffer& buffer, Size limb, const u64* words) override;
  void Read(const Buffer& buffer, Size limb, u64* words) override;
  void Lift(Buffer& out, int item, const std::vector<std::int64_t>& coefficients) override;
  void InverseNtt(Buffer& out, const Buffer& in) override;
  void SumProducts(Buffer& out, const ProductSum& sum) override;
  void SwitchKeys(const std::vector<Buffer*>& outs, const KeySwitch& request) override;
  void Divide(Buffer& out, const Buffer& in, int limbs) override;
  void Rescale(Buffer& out, const ProductSum& sum, const Buffer* key) override;
  void Raise(Buffer& out, const Buffer& in) override;
  Counters Finish() override;

  Card* card() override { return this; }
  std::unique_ptr<Table> AllocateTable(Size count, Size width) override;
  void WriteTable(Table& table, const void* bytes) override;
  void Encode(const Gather& gather, const std::vector<Plaintext>& plaintexts) override;
  void Expand(Buffer& out, const std::uint8_t* seed, const std::vector<UniformPoly>& polys) override;
  void StartRecording(Size arena_bytes) override;
  void PauseRecording(bool paused) override;
  std::unique_ptr<Tape> EndRecording() override;
  Size Cue(Tape& tape) override;
  void Play(Tape& tape, Size piece) override;

 private:
  struct DeviceBuffer : Buffer {
    DeviceBuffer(Shape initial, Pool& pool) : Buffer(initial), block(pool, initial.limb_count() * initial.words) {}
    mutable Block block;  // Reading a buffer may move it.
  };

  // `count` rows of a block, which may move until a launch places it. `offset` and `stride` are in words.
  struct View {
    Block* block;
    Size offset, stride, count;

    Rows rows() const { return {block->address() + offset, stride}; }
  };

  // What the forward NTT does beside transforming; see NttTask.
  struct Extras {
    const View* integers = nullptr;
    const View* addend = nullptr;
    const View* shortened = nullptr;
    Size shift = 0;
  };

  using Conversions = std::vector<const Conversion*>;

  static Block* BlockOf(const Buffer& buffer) { return &static_cast<const DeviceBuffer&>(buffer).block; }
  static View AllPolys(const Buffer& buffer);
  static View LastPolys(const Buffer& buffer);
  Size degree() const { return ring().degree(); }
  Size ShiftOf(const Shape& shape) const { return ring().log_degree + 1 - BitLength(shape.words); }
  Operand OperandOf(const Buffer* buffer) const;
  Grid WordGrid(Size rows, Size limbs) const { return {degree() / group_, rows, limbs}; }

  NttLimb InverseLimb(int prime, const Shape& in, Size out, u64 factor) const;
  void LaunchPass(Kernel kernel, const NttTask& task, const std::vector<NttLimb>& limbs, Size rows, Size moved);
  void Forward(const View& view, std::vector<NttLimb> limbs, const Extras& extras);
  void Inverse(const View& out, const View& in, const std::vector<NttLimb>& limbs);

  void RoundSlots(Block& integers, const Gather& gather, const Plaintext* plaintexts, Size count);
  void Reduce(Buffer& out, int item, const View& integers);

  const Conversion* ConversionOf(const ConversionName& name);
  void Convert(const View& out, const View& in, const Shape& shape, const Conversions& conversions);
  void DivideRows(const View& out, const View& in, const Shape& shape, int limbs, int kept);
  void MultiplyByKeys(const std::vector<Buffer*>& outs, const KeySwitch& request, const Buffer& switched,
                      const View& digits);

  const Size group_, tile_;
  Stream stream_;
  Pool pool_;
  std::map<ConversionName, Conversion> conversions_;
  std::unique_ptr<Table> slot_twiddles_;
};

inline u64 TimesTwo64(u64 x, u64 q) { return static_cast<u64>((static_cast<u128>(x) << 64) % q); }

}  // namespace ciphermax::gpu
