// The back end that runs on this processor's cores.
#pragma once

#include "cpu_ring.hpp"

namespace ciphermax {

class Digits;

class CpuBackend : public Backend {
 public:
  CpuBackend(RingSpec spec, const std::string& path, int threads);

  std::unique_ptr<Buffer> Allocate(Shape shape) override;
  void Write(Buffer& buffer, std::size_t limb, const u64* words) override;
  bool PacksKeys() const override;
  std::unique_ptr<Buffer> PackKey(Shape shape, StoredKey&& stored) override;
  void Spread(int count, const std::function<void(int)>& task) override { cpu_.threads.For(count, task); }
  void Read(const Buffer& buffer, std::size_t limb, u64* words) override;
  void Lift(Buffer& out, int item, const std::vector<std::int64_t>& coefficients) override;
  void InverseNtt(Buffer& out, const Buffer& in) override;
  void SumProducts(Buffer& out, const ProductSum& sum) override;
  void SwitchKeys(const std::vector<Buffer*>& outs, const KeySwitch& request) override;
  void Rescale(Buffer& out, const ProductSum& sum, const Buffer* key) override;
  void Divide(Buffer& out, const Buffer& in, int limbs) override;
  void Weigh(const Weighing& request) override;
  void Raise(Buffer& out, const Buffer& in) override;
  Counters Finish() override;

 private:
  // With `digits`, the one polynomial of the result enters those while it is in the cache.
  void DivideItem(Buffer& out, int out_item, const Buffer& in, int item, int first_poly, int limbs,
                  Digits* digits = nullptr);

  CpuRing cpu_;
};

}  // namespace ciphermax
