// The two operations made of a basis conversion alone: dividing by primes, and raising the modulus.
#include "basis_change.hpp"
#include "cpu_backend.hpp"

namespace ciphermax {

void CpuBackend::DivideItem(Buffer& out, int out_item, const Buffer& in, int item, int first_poly, int limbs,
                            const std::function<void(int, const u64*)>& then) {
  const int kept = out.shape.limbs, polys = out.shape.polys;
  const ConversionName name = DivisionOf(limbs, in.shape.special, kept, ring());
  const auto input = [&](int poly, int prime) { return cpu_.LimbOf(in, item, first_poly + poly, prime); };
  BasisChange change(cpu_);
  for (int poly = 0; poly < polys; poly++) change.Add(name);
  cpu_.threads.For(static_cast<int>(name.sources.size()) * polys, [&](int task) {
    change.Enter(task % polys, task / polys, input(task % polys, name.sources[task / polys]));
  });
  change.Convert();
  cpu_.threads.For(kept * polys, [&](int task) {
    const int prime = task / polys, poly = task % polys;
    u64* limb = CpuRing::Adopt(out, out_item, poly, prime, change.Take(poly, prime));
    cpu_.FieldOf(prime).LazyForwardNtt(limb, {{input(poly, prime)}, 1});
    Terms terms;
    terms.Add(WholeLimb(input(poly, prime)));
    terms.transformed = limb;
    terms.factor = change.conversion(poly).inverses[prime];
    TileProgram program(cpu_.FieldOf(prime));
    program.Write(WholeLimb(limb), std::move(terms));
    program.Run(0, ring().degree());
    if (then) then(prime, limb);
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
  cpu_.threads.For(count, [&](int i) { change.Enter(i, 0, cpu_.LimbOf(in, i / shape.polys, i % shape.polys, 0)); });
  change.Convert();
  cpu_.threads.For(shape.limbs * count, [&](int task) {
    const int prime = task / count, i = task % count;
    cpu_.FieldOf(prime).ForwardNtt(CpuRing::Adopt(out, i / shape.polys, i % shape.polys, prime, change.Take(i, prime)));
  });
}

}  // namespace ciphermax
