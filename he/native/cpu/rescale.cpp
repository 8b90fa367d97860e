// A sum of products, its relinearization and its rescaling in one. Neither the sum nor its switched form is ever
// stored: the limbs that are divided away go first, and each kept limb is then made from the operands in one pass.
#include <algorithm>
#include <array>

#include "cpu_backend.hpp"
#include "digits.hpp"
#include "key_reader.hpp"

namespace ciphermax {
namespace {

// Whether each item of the result is a plain sum of ciphertexts and their products, which has a kernel of its own.
bool OfCiphertexts(const ProductSum& sum, const Shape& out) {
  const auto whole = [&](const Buffer* buffer) { return buffer->shape.polys >= 2 && buffer->shape.words == out.words; };
  const auto both = [&](const auto& product) { return whole(product.first) && whole(product.second); };
  return sum.count == out.count && std::all_of(sum.terms.begin(), sum.terms.end(), whole) &&
         std::all_of(sum.products.begin(), sum.products.end(), both);
}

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
        division_(ring),
        lasts_(summed_.limbs),
        of_ciphertexts_(OfCiphertexts(sum, out.shape)) {}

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
  void Decompose(int prime) {
    const u64* last = (lasts_[prime] = ring_.pool.Take()).get();
    TileProgram program(ring_.FieldOf(prime));
    program.Write(WholeLimb(last), ring_.TermsOf(sum_, summed_, item_, 2, prime));
    program.Run(0, ring_.spec.degree());
    digits_.Enter(prime, last);
  }

  // One limb of both polynomials of the relinearized sum. With a factor it is one of the result, and `outs` hold
  // what the division takes off, before its NTT.
  void Switch(u64* const (&outs)[2], int position, const Factor* factor) {
    const Digits::AtPrime digits = digits_.Take(position);
    const int prime = switched_.PrimeAt(position, ring_.spec);
    const Field& field = ring_.FieldOf(prime);
    const auto pair = [&](const Buffer& buffer, int item) {
      return LimbPair{{ring_.LimbOf(buffer, item, 0, prime), ring_.LimbOf(buffer, item, 1, prime)}};
    };
    std::vector<PairProduct> products;
    std::vector<PairTerm> terms;
    std::vector<DigitTerm> keyed;
    std::vector<KeyReader> readers;
    u64 constant = 0;
    std::array<LimbPool::Limb, 2> other;
    if (position < summed_.limbs && of_ciphertexts_) {
      for (const auto& [a, b] : sum_.products) products.push_back({pair(*a, item_), pair(*b, item_)});
      const auto scalar = [&](std::size_t row) { return sum_.scalars[row * summed_.limbs + position]; };
      for (std::size_t t = 0; t < sum_.terms.size(); t++) terms.push_back({pair(*sum_.terms[t], item_), scalar(t)});
      constant = scalar(sum_.terms.size());
    } else if (position < summed_.limbs) {
      TileProgram program(field);
      for (int poly = 0; poly < 2; poly++) {
        program.Write(WholeLimb((other[poly] = ring_.pool.Take()).get()),
                      ring_.TermsOf(sum_, summed_, item_, poly, position));
      }
      program.Run(0, ring_.spec.degree());
      terms.push_back({{{other[0].get(), other[1].get()}}, 1});
    }
    for (int digit = 0; digit < static_cast<int>(digits.limbs.size()); digit++) {
      const LimbPool::Limb& limb = digits.limbs[digit] ? digits.limbs[digit] : lasts_[position];
      keyed.push_back({limb.get(), {}});
      readers.emplace_back(ring_, *key_, digit, prime);
    }
    std::vector<const u64*> operands;
    const auto expect = [&](const LimbPair& limbs) {
      for (const u64* limb : limbs.polys) {
        if (std::find(operands.begin(), operands.end(), limb) == operands.end()) operands.push_back(limb);
      }
    };
    for (const PairProduct& product : products) {
      expect(product.a);
      expect(product.b);
    }
    for (const PairTerm& term : terms) expect(term.a);
    std::vector<u64*> untransformed = digits.Untransformed();
    if (factor != nullptr) untransformed.insert(untransformed.end(), outs, outs + 2);
    for (std::size_t i = 0; i < untransformed.size(); i++) {
      const Upcoming upcoming = After(untransformed, i, operands);
      const bool digit = i + (factor != nullptr ? 2 : 0) < untransformed.size();
      digit ? field.ForwardNtt(untransformed[i], upcoming) : field.LazyForwardNtt(untransformed[i], upcoming);
    }

    const PairSum sum{{outs[0], outs[1]}, SpanOf(products), SpanOf(terms), SpanOf(keyed), constant, factor};
    KeyRoom* rooms = KeyRooms(keyed.size());
    for (int start = 0; start < ring_.spec.degree(); start += kTile) {
      for (std::size_t digit = 0; digit < keyed.size(); digit++) {
        keyed[digit].key = readers[digit].Next(rooms[digit]);
      }
      field.kernels().sum_pairs(sum, start, field.prime());
    }
  }

  void Drop(int position) {
    const int source = position - kept_;
    u64* const limbs[2]{division_.Room(0, source), division_.Room(1, source)};
    Switch(limbs, position, nullptr);
    for (int poly = 0; poly < 2; poly++) division_.Enter(poly, source, limbs[poly]);
  }

  void Keep(int prime) {
    const Field& field = ring_.FieldOf(prime);
    const auto adopt = [&](int poly) { return CpuRing::Adopt(out_, item_, poly, prime, division_.Take(poly, prime)); };
    u64* const limbs[2]{adopt(0), adopt(1)};
    const Factor factor = field.FactorOf(division_.conversion(0).inverses[prime]);
    Switch(limbs, prime, &factor);
  }

  CpuRing& ring_;
  Buffer& out_;
  const ProductSum& sum_;
  const Buffer* key_;
  const int item_, kept_;
  const Shape summed_, switched_;
  Digits digits_;
  BasisChange division_;
  std::vector<LimbPool::Limb> lasts_;  // Of the sum's last polynomial, which the key switches.
  const bool of_ciphertexts_;
};

}  // namespace

void CpuBackend::Rescale(Buffer& out, const ProductSum& sum, const Buffer* key) {
  for (int item = 0; item < out.shape.count; item++) Rescaling(cpu_, out, sum, key, item).Run();
}

}  // namespace ciphermax
