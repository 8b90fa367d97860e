// The two operations made of a basis conversion alone: dividing by primes, and raising the modulus.
#include "cpu_backend.hpp"
#include "digits.hpp"

namespace ciphermax {
namespace {

// Ends a division at one prime, in the limb that the conversion left.
class Quotient : public SpanTask {
 public:
  // With `room`, the quotient goes on into its inverse NTT.
  Quotient(const Field& field, u64* limb, const u64* dividend, u64 inverse, u64* room)
      : field_(field), limb_(limb), room_(room), program_(field) {
    Terms terms;
    terms.Add(dividend);
    terms.transformed = limb;
    terms.factor = inverse;
    program_.Write(limb, std::move(terms));
  }

  void Expect(Words row, Expected& expected) const override {
    program_.Expect(row, expected);
    field_.ExpectForward(row, expected);
    if (room_ == nullptr) return;
    field_.ExpectInverse(row, expected);
    expected.Add(room_, row);
  }

  void Run(Words row, Fetcher& fetcher) override {
    field_.InnerForward(limb_, row, true, fetcher);
    program_.Run(row);
    if (room_ != nullptr) field_.InnerInverse(room_, limb_, row, fetcher);
  }

 private:
  const Field& field_;
  u64 *const limb_, *const room_;
  TileProgram program_;
};

}  // namespace

void CpuBackend::DivideItem(Buffer& out, int out_item, const Buffer& in, int item, int first_poly, int limbs,
                            Digits* digits) {
  const int kept = out.shape.limbs, polys = out.shape.polys;
  const ConversionName name = DivisionOf(limbs, in.shape.special, kept, ring());
  const auto input = [&](int poly, int prime) { return cpu_.LimbOf(in, item, first_poly + poly, prime); };
  BasisChange change(cpu_);
  for (int poly = 0; poly < polys; poly++) change.Add(name);
  change.Enter(input);
  change.Convert();
  for (int poly = 0; poly < polys; poly++) {
    for (int prime = 0; prime < kept; prime++) CpuRing::Adopt(out, out_item, poly, prime, change.Take(poly, prime));
  }
  cpu_.ForRows(kept * polys, [&](int task) {
    const int prime = task / polys, poly = task % polys;
    return std::make_shared<Quotient>(cpu_.FieldOf(prime), cpu_.LimbOf(out, out_item, poly, prime), input(poly, prime),
                                      change.conversion(poly).inverses[prime],
                                      digits != nullptr ? digits->Room(prime) : nullptr);
  });
}

void CpuBackend::Divide(Buffer& out, const Buffer& in, int limbs) {
  for (int item = 0; item < out.shape.count; item++) DivideItem(out, item, in, item, 0, limbs);
}

void CpuBackend::Raise(Buffer& out, const Buffer& in) {
  const Shape& shape = out.shape;
  const int count = shape.count * shape.polys;
  BasisChange change(cpu_);
  for (int i = 0; i < count; i++) change.Add(RaisingOf(shape, ring()));
  change.Enter([&](int i, int prime) { return cpu_.LimbOf(in, i / shape.polys, i % shape.polys, prime); });
  change.Convert();
  cpu_.ForRows(shape.limbs * count, [&](int task) {
    return InnerForwardTask(cpu_.FieldOf(task / count), change.Room(task % count, task / count));
  });
  for (int i = 0; i < count; i++) {
    for (int prime = 0; prime < shape.limbs; prime++) {
      CpuRing::Adopt(out, i / shape.polys, i % shape.polys, prime, change.Take(i, prime));
    }
  }
}

}  // namespace ciphermax
