// The back end that runs on a GPU, through any driver. The host only prepares constants and describes launches, each of
// which covers every limb of every item.
#pragma once

#include <map>

#include "../card.hpp"
#include "../conversion.hpp"
#include "constants.hpp"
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
  void StartRecording(Size arena_bytes, bool runs) override;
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

  // Rows of whole limbs, which live for one operation.
  struct Scratch {
    Scratch(Pool& pool, Size rows, Size limbs, Size degree)
        : block(pool, rows * limbs * degree), view{&block, 0, limbs * degree, rows} {}
    mutable Block block;
    const View view;
  };

  // NttLimbs on the device.
  struct Limbs {
    Constant list;
    Size count;
  };

  // One or more conversions from the limbs of a shape. A row of results has their targets one after another.
  struct BasisChange {
    Limbs sources, targets;
    Constant converters;
    Size converter_count, stride;
  };

  // See SumTask.
  struct Begun {
    View view;
    Size first_poly, first_limb;
  };

  static Block* BlockOf(const Buffer& buffer) { return &static_cast<const DeviceBuffer&>(buffer).block; }
  static View AllPolys(const Buffer& buffer);
  static View LastPolys(const Buffer& buffer);
  Size degree() const { return ring().degree(); }
  Size ShiftOf(const Shape& shape) const { return ring().log_degree + 1 - BitLength(shape.words); }
  Operand OperandOf(const Buffer* buffer) const;
  Grid WordGrid(Size rows, Size limbs) const { return {degree() / group_, rows, limbs}; }
  Grid TileGrid(Size rows, Size limbs) const { return {degree() / tile_, rows, limbs}; }

  void LaunchSum(Buffer& out, const ProductSum& sum, const Begun* begun);

  Limbs LimbsOf(const std::vector<NttLimb>& limbs);
  Limbs LimbsOf(const Shape& shape);
  NttLimb InverseLimb(int prime, const Shape& in, u64 factor) const;
  void LaunchPass(Kernel kernel, const View& out, const View& in, const Limbs& limbs, Size spread = 0);
  void EndForward(const View& out, const View& in, const Limbs& limbs, const View* addend, Size shift = 0,
                  Pool::Origin origin = Pool::Origin::kComputed);
  void Reduce(Buffer& out, int item, const View& integers);
  void RoundSlots(Block& integers, const Gather& gather, const Plaintext* plaintexts, Size count);

  const BasisChange& BasisChangeOf(const std::vector<ConversionName>& names, const Shape& in);
  void ConvertBegun(const View& out, const View& begun, const BasisChange& change);
  void Convert(const View& out, const View& in, const BasisChange& change, bool dividing);
  void DivideRows(const View& out, const View& in, const Shape& shape, int limbs, int kept);
  void Relinearize(const View& kept, const View& begun, const ProductSum& sum, const Shape& switched,
                   const Buffer& key);
  void MultiplyByKeys(const std::vector<Buffer*>& outs, const KeySwitch& request, const Buffer& switched,
                      const View& digits);

  const Size group_, tile_;
  Stream stream_;
  Pool pool_;
  Constants constants_;
  std::map<std::tuple<std::vector<ConversionName>, int, int>, BasisChange> basis_changes_;
  std::unique_ptr<Table> slot_twiddles_;
};

inline u64 TimesTwo64(u64 x, u64 q) { return static_cast<u64>((static_cast<u128>(x) << 64) % q); }

}  // namespace ciphermax::gpu
