// A sum of products, its relinearization and its rescaling in one. Neither the sum nor its switched form is ever
// stored: the limbs that are divided away go first, and each kept limb is then made from the operands in one pass.
#include <array>

#include "cpu_backend.hpp"
#include "digits.hpp"

namespace ciphermax {
namespace {

class Rescaling {
 public:
  Rescaling(CpuRing& ring, Buffer& out, const ProductSum& sum, const Buffer* key, int item)
      : ring_(ring),
        out_(out),
        sum_(sum),
        key_(key),
        item_(item),
        kept_(out.shape.limbs),
        summed_{out.shape.count, 3, kept_ + 1, 0, out.shape.words},
        switched_{1, 2, kept_ + 1, key != nullptr ? key->shape.special : 0, out.shape.words},
        digits_(ring, switched_, key),
        division_(ring) {}

  void Run() {
    if (key_ != nullptr) ring_.threads.For(summed_.limbs, [this](int prime) { Decompose(prime); });
    digits_.Convert();
    const ConversionName name = DivisionOf(switched_.limbs, switched_.special, kept_, ring_.spec);
    for (int poly = 0; poly < 2; poly++) division_.Add(name);
    ring_.threads.For(switched_.width() - kept_, [this](int task) { Drop(switched_.width() - 1 - task); });
    division_.Convert();
    ring_.threads.For(kept_, [this](int prime) { Keep(prime); });
  }

 private:
  // The program that makes one limb of the sum's last polynomial.
  TileProgram LastPoly(int prime, const u64* limb) const {
    TileProgram program(ring_.FieldOf(prime));
    program.Write(WholeLimb(limb), ring_.TermsOf(sum_, summed_, item_, 2, prime));
    return program;
  }

  void Decompose(int prime) {
    u64* limb = digits_.Room(prime);
    LastPoly(prime, limb).Run(0, ring_.spec.degree());
    const int next = prime + ring_.threads.size();
    Lookahead lookahead(next < summed_.limbs ? LastPoly(next, limb).limbs() : std::vector<const u64*>{}, 1);
    lookahead.Skip(limb);
    digits_.Enter(prime, limb, lookahead.Next());
  }

  // The terms of one limb of the relinearized sum, for both polynomials.
  std::array<Terms, 2> Switched(TileProgram& program, int position, const Digits::AtPrime& digits) const {
    const int prime = switched_.PrimeAt(position, ring_.spec);
    std::array<Terms, 2> sums;
    for (int poly = 0; poly < 2 && position < summed_.limbs; poly++) {
      sums[poly] = ring_.TermsOf(sum_, summed_, item_, poly, position);
    }
    for (int digit = 0; digit < static_cast<int>(digits.limbs.size()); digit++) {
      const u64* limb = digits.limbs[digit].get();
      const Stream factor = limb != nullptr ? WholeLimb(limb) : program.NewTile();
      if (limb == nullptr) program.Write(factor, ring_.TermsOf(sum_, summed_, item_, 2, position));
      for (int poly = 0; poly < 2; poly++) sums[poly].Add(factor, WholeLimb(ring_.LimbOf(*key_, digit, poly, prime)));
    }
    return sums;
  }

  void Drop(int position) {
    const Field& field = ring_.FieldOf(switched_.PrimeAt(position, ring_.spec));
    const Digits::AtPrime digits = digits_.Take(position);
    const int source = position - kept_;
    TileProgram program(field);
    std::array<Terms, 2> sums = Switched(program, position, digits);
    for (int poly = 0; poly < 2; poly++) program.Write(WholeLimb(division_.Room(poly, source)), std::move(sums[poly]));
    Lookahead lookahead(program.limbs(), digits.transforms);
    for (int poly = 0; poly < 2; poly++) lookahead.Skip(division_.Room(poly, source));
    digits.Transform(field, lookahead);
    program.Run(0, ring_.spec.degree());
    for (int poly = 0; poly < 2; poly++) division_.Enter(poly, source, division_.Room(poly, source));
  }

  void Keep(int prime) {
    const Field& field = ring_.FieldOf(prime);
    const Digits::AtPrime digits = digits_.Take(prime);
    std::array<u64*, 2> limbs{};
    TileProgram program(field);
    std::array<Terms, 2> sums = Switched(program, prime, digits);
    for (int poly = 0; poly < 2; poly++) {
      limbs[poly] = CpuRing::Adopt(out_, item_, poly, prime, division_.Take(poly, prime));
      sums[poly].transformed = limbs[poly];
      sums[poly].factor = division_.conversion(poly).inverses[prime];
      program.Write(WholeLimb(limbs[poly]), std::move(sums[poly]));
    }
    Lookahead lookahead(program.limbs(), digits.transforms + 2);
    for (const u64* limb : limbs) lookahead.Skip(limb);
    digits.Transform(field, lookahead);
    for (u64* limb : limbs) field.LazyForwardNtt(limb, lookahead.Next());
    program.Run(0, ring_.spec.degree());
  }

  CpuRing& ring_;
  Buffer& out_;
  const ProductSum& sum_;
  const Buffer* key_;
  const int item_, kept_;
  const Shape summed_, switched_;
  Digits digits_;
  BasisChange division_;
};

}  // namespace

void CpuBackend::Rescale(Buffer& out, const ProductSum& sum, const Buffer* key) {
  for (int item = 0; item < out.shape.count; item++) Rescaling(cpu_, out, sum, key, item).Run();
}

}  // namespace ciphermax
