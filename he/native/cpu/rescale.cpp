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

// What the tasks of one item share.
struct Rescaling {
  const CpuRing& ring;
  const ProductSum& sum;
  const Buffer* key;
  int item;
  Shape summed, switched;
  const Digits& digits;
};

// Makes one limb of the sum's last polynomial, and starts it on its way to the digits.
class Decomposition : public SpanTask {
 public:
  Decomposition(const Rescaling& of, int prime)
      : field_(of.ring.FieldOf(prime)), room_(of.digits.Room(prime)), program_(field_) {
    program_.Write(room_, of.ring.TermsOf(of.sum, of.summed, of.item, 2, prime));
  }

  void Expect(Words row, Expected& expected) const override {
    program_.Expect(row, expected);
    field_.ExpectInverse(row, expected);
  }

  void Run(Words row, Fetcher& fetcher) override {
    program_.Run(row);
    field_.InnerInverse(room_, room_, row, fetcher);
  }

 private:
  const Field& field_;
  u64* const room_;
  TileProgram program_;
};

// One limb of both polynomials of the relinearized sum. With an inverse it is one of the result, and `outs` hold what
// the division takes off. Without one it is divided away, and starts its inverse NTT in `outs`.
class Relinearization : public SpanTask {
 public:
  Relinearization(const Rescaling& of, int position, std::array<u64*, 2> outs, std::optional<u64> inverse)
      : prime_(of.switched.PrimeAt(position, of.ring.spec)),
        field_(of.ring.FieldOf(prime_)),
        outs_(outs),
        program_(field_) {
    if (inverse) factor_ = field_.FactorOf(*inverse);
    for (int digit = 0; digit < of.digits.count(); digit++) {
      u64* const converted = of.digits.At(digit, position);
      if (converted != nullptr) converted_.push_back(Meet(converted));
      keyed_.push_back({converted != nullptr ? converted : Summed(of, 2), {}, converted == nullptr});
      readers_.emplace_back(of.ring, *of.key, digit, prime_);
    }
    for (u64* limb : outs) Meet(limb);
    if (position >= of.summed.limbs) return;
    if (OfCiphertexts(of.sum, of.summed)) {
      TakeCiphertexts(of);
    } else {
      terms_.push_back({{{Summed(of, 0), Summed(of, 1)}}, 1, true});
    }
    for (const u64* limb : program_.limbs()) Meet(limb);
  }

  void Expect(Words row, Expected& expected) const override {
    field_.ExpectForward(row, expected);
    for (const u64* limb : limbs_) expected.Add(limb, row);
    if (!factor_) field_.ExpectInverse(row, expected);
  }

  void Run(Words row, Fetcher& fetcher) override {
    for (u64* limb : converted_) field_.InnerForward(limb, row, false, fetcher);
    for (int poly = 0; factor_ && poly < 2; poly++) field_.InnerForward(outs_[poly], row, true, fetcher);
    const PairSum sum{{outs_[0], outs_[1]}, SpanOf(products_), SpanOf(terms_),
                      SpanOf(keyed_),       constant_,         factor_ ? &*factor_ : nullptr};
    KeyRoom* rooms = KeyRooms(keyed_.size());
    for (KeyReader& reader : readers_) reader.Seek(row.start);
    for (int start = row.start; start < row.end; start += kTile) {
      for (std::size_t digit = 0; digit < keyed_.size(); digit++) {
        keyed_[digit].key = readers_[digit].Next(rooms[digit]);
      }
      program_.Run({start, start + kTile});
      field_.kernels().sum_pairs(sum, start, field_.prime(), fetcher);
    }
    for (int poly = 0; !factor_ && poly < 2; poly++) field_.InnerInverse(outs_[poly], outs_[poly], row, fetcher);
  }

 private:
  template <class Word>
  Word* Meet(Word* limb) {
    if (std::find(limbs_.begin(), limbs_.end(), limb) == limbs_.end()) limbs_.push_back(limb);
    return limb;
  }

  void TakeCiphertexts(const Rescaling& of) {
    const auto pair = [&](const Buffer* buffer) {
      return LimbPair{
          {Meet(of.ring.LimbOf(*buffer, of.item, 0, prime_)), Meet(of.ring.LimbOf(*buffer, of.item, 1, prime_))}};
    };
    const auto scalar = [&](std::size_t row) { return of.sum.scalars[row * of.summed.limbs + prime_]; };
    for (const auto& [a, b] : of.sum.products) products_.push_back({pair(a), pair(b)});
    for (std::size_t t = 0; t < of.sum.terms.size(); t++) terms_.push_back({pair(of.sum.terms[t]), scalar(t), false});
    constant_ = scalar(of.sum.terms.size());
  }

  // One polynomial of the sum, a tile at a time. Making the last one again is cheaper than keeping it in memory.
  const u64* Summed(const Rescaling& of, int poly) {
    program_.WriteTile(tiles_[poly], of.ring.TermsOf(of.sum, of.summed, of.item, poly, prime_));
    return tiles_[poly];
  }

  const int prime_;
  const Field& field_;
  const std::array<u64*, 2> outs_;
  std::optional<Factor> factor_;
  std::vector<u64*> converted_;
  std::vector<const u64*> limbs_;
  std::vector<PairProduct> products_;
  std::vector<PairTerm> terms_;
  std::vector<DigitTerm> keyed_;
  std::vector<KeyReader> readers_;
  u64 constant_ = 0;
  TileProgram program_;
  alignas(64) u64 tiles_[3][kTile];
};

}  // namespace

void CpuBackend::Rescale(Buffer& out, const ProductSum& sum, const Buffer* key) {
  const int kept = out.shape.limbs;
  const Shape summed{out.shape.count, 3, kept + 1, 0, out.shape.words};
  const Shape switched{1, 2, kept + 1, key != nullptr ? key->shape.special : 0, out.shape.words};
  const ConversionName name = DivisionOf(switched.limbs, switched.special, kept, ring());
  for (int item = 0; item < out.shape.count; item++) {
    Digits digits(cpu_, switched, key);
    const Rescaling of{cpu_, sum, key, item, summed, switched, digits};
    cpu_.ForRows(key != nullptr ? summed.limbs : 0,
                 [&](int prime) { return std::make_shared<Decomposition>(of, prime); });
    digits.Convert();

    BasisChange division(cpu_);
    const auto rooms = [&](int index) { return std::array{division.Room(0, index), division.Room(1, index)}; };
    for (int poly = 0; poly < 2; poly++) division.Add(name);
    cpu_.ForRows(switched.width() - kept, [&](int source) {
      return std::make_shared<Relinearization>(of, kept + source, rooms(source), std::nullopt);
    });
    division.Convert();
    cpu_.ForRows(kept, [&](int prime) {
      return std::make_shared<Relinearization>(of, prime, rooms(prime), division.conversion(0).inverses[prime]);
    });
    for (int poly = 0; poly < 2; poly++) {
      for (int prime = 0; prime < kept; prime++) CpuRing::Adopt(out, item, poly, prime, division.Take(poly, prime));
    }
  }
}

}  // namespace ciphermax
