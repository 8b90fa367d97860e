// The back end that runs on this processor's cores, a limb to a task.
#pragma once

#include <map>
#include <optional>
#include <tuple>

#include "prepared_conversion.hpp"
#include "thread_pool.hpp"

namespace ciphermax {

struct CpuBuffer : Buffer {
  using Buffer::Buffer;
  std::vector<u64*> limbs;
  std::vector<LimbPool::Limb> full_limbs;
  std::vector<u64> short_limbs;
};

class CpuBackend : public Backend {
 public:
  CpuBackend(RingSpec spec, const std::string& path, int threads);

  std::unique_ptr<Buffer> Allocate(Shape shape) override;
  void Write(Buffer& buffer, std::size_t limb, const u64* words) override;
  void Read(const Buffer& buffer, std::size_t limb, u64* words) override;
  void Lift(Buffer& out, int item, const std::int64_t* coefficients) override;
  void InverseNtt(Buffer& out, const Buffer& in) override;
  void SumProducts(Buffer& out, const ProductSum& sum) override;
  void SwitchKeys(const std::vector<Buffer*>& outs, const KeySwitch& request) override;
  void Divide(Buffer& out, const Buffer& in, int limbs) override;
  void Raise(Buffer& out, const Buffer& in) override;
  Counters Finish() override;

 private:
  class LimbSwitch;
  using Limbs = std::vector<LimbPool::Limb>;

  // One polynomial on its way through a conversion: NTT limbs in, coefficient limbs out.
  struct Converting {
    const PreparedConversion* conversion;
    std::vector<const u64*> sources;
    std::vector<u64*> targets;
  };

  u64* LimbOf(const Buffer& buffer, int item, int poly, int prime) const {
    const Shape& shape = buffer.shape;
    return static_cast<const CpuBuffer&>(buffer).limbs[shape.LimbIndex(item, poly, shape.PositionOf(prime, ring()))];
  }
  const Field& FieldOf(int prime) const { return *fields_[prime]; }
  void AddProduct(DotBuilder& dot, const u64* tile, const u64* limb, int words, int start) const;

  const PreparedConversion& ConversionOf(const std::vector<int>& sources, const std::vector<int>& targets,
                                         bool dividing);
  Converting Prepare(const PreparedConversion& conversion, const Buffer& in, int item, int poly) const;
  void Convert(const std::vector<Converting>& jobs);
  void DivideItem(Buffer& out, int out_item, const Buffer& in, int item, int first_poly, int limbs);
  const u32* SourcesOf(u32 galois);

  LimbPool pool_;
  ThreadPool threads_;
  std::vector<std::optional<Field>> fields_;
  std::map<std::tuple<std::vector<int>, std::vector<int>, bool>, PreparedConversion> conversions_;
  std::map<u32, std::vector<u32>> automorphisms_;
};

}  // namespace ciphermax
