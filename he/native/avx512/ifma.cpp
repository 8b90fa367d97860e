// AVX-512 IFMA arithmetic for primes below 2^50. A lazy value is the low 52 bits of its word: the multiplier ignores
// the rest, so they are cleared only before a comparison. Values stay below 16q when q < 2^48, and below 4q otherwise.
#include "paired_conversion.hpp"

namespace ciphermax {
namespace {

struct IfmaLanes;

template <bool kSmall>
class Ifma : public Lanes512<IfmaLanes> {
 public:
  struct Sum {
    Vector low, high;
  };
  static constexpr FactorFormat kFormat = FactorFormat::kShoup52;
  static constexpr bool kRoomy = kSmall;

  explicit Ifma(const Prime& prime)
      : q_(Broadcast(prime.q)),
        minus_q_(-q_),
        twice_q_(q_ + q_),
        half_range_(kSmall ? q_ << 3 : twice_q_),
        reciprocal_(Broadcast(prime.one.quotient)),
        two52_(Constant(prime.two52)) {}

  void Store(u64* to, Vector x) const { StoreProduct(to, Settle(x)); }
  void StoreProduct(u64* to, Vector x) const { Put(to, Below(x & kMask, q_)); }

  // These twiddles are seven eighths of the table. Rebuilding w from its quotient halves what comes from memory.
  template <int kDistinct>
  Factors LaneTwiddles(const Twiddles& table, int index) const {
    __builtin_prefetch(table.quotients + index + 128);
    const Vector quotient = Repeated<kDistinct>(table.quotients + index);
    return {High(Broadcast(1), quotient, q_), quotient};
  }

  Vector Multiply(Vector x, Factors w) const { return MultiplyAdd(Vector{}, x, w); }

  Vector Shrink(Vector x) const { return Below(x & kMask, half_range_); }
  void Forward(Vector& x, Vector& y, Factors w) const {
    const Vector product = Multiply(y, w);
    y = x + twice_q_ - product;
    x += product;
  }

  Vector Settle(Vector x) const { return kSmall ? Barrett(x) : Shrink(x); }
  void Inverse(Vector& x, Vector& y, Factors w) const {
    const Vector difference = x + half_range_ - y;
    x += y;
    y = Multiply(difference, w);
  }

  static int Capacity(int operand_bits, int prime_bits) {
    const int spare = 104 - operand_bits - prime_bits;
    return spare >= 8 ? 255 : (1 << spare) - 1;
  }
  static Sum Start(Vector x) { return {x & kMask, Vector{}}; }
  static void Accumulate(Sum& sum, Vector x, Vector y) { sum = {Low(sum.low, x, y), High(sum.high, x, y)}; }
  Vector Fold(Sum sum) const {
    return Below(MultiplyAdd(Barrett(sum.low), sum.high + (sum.low >> 52), two52_) & kMask, twice_q_);
  }

  static Vector Low(Vector sum, Vector x, Vector y) { return Words(_mm512_madd52lo_epu64(Raw(sum), Raw(x), Raw(y))); }
  static Vector High(Vector sum, Vector x, Vector y) { return Words(_mm512_madd52hi_epu64(Raw(sum), Raw(x), Raw(y))); }

 private:
  static constexpr u64 kMask = (u64{1} << 52) - 1;

  Vector Barrett(Vector x) const { return Low(x, High(Vector{}, x, reciprocal_), minus_q_); }
  Vector MultiplyAdd(Vector sum, Vector x, Factors w) const {
    return Low(Low(sum, x, w.value), High(Vector{}, x, w.quotient), minus_q_);
  }

  Vector q_, minus_q_, twice_q_, half_range_, reciprocal_;
  Factors two52_;
};

}  // namespace

const Kernels kIfma48 = KernelsOf<Ifma<true>>(PairedConversion<Ifma<true>>::Convert);
const Kernels kIfma50 = KernelsOf<Ifma<false>>(PairedConversion<Ifma<false>>::Convert);

}  // namespace ciphermax
