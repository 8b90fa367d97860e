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
  // The twiddles inside a vector are seven eighths of the table, and waiting for them costs more than a product. In
  // bit-reversed order w[a + b] = w[a]·w[b] when a and b share no bit. So with lane j of a block multiplied by f^j,
  // where f is its first twiddle of the last stage, every block can take the first ones of the table. The block's first
  // stage does that, with f^j for its own words and f^j times its twiddle for their partners.
  struct Twist {
    Factors own, partner;
  };
  static constexpr FactorFormat kFormat = FactorFormat::kShoup52;
  static constexpr bool kRoomy = kSmall;
  static constexpr int kSums = 8;

  explicit Ifma(const Prime& prime)
      : q_(Broadcast(prime.q)),
        minus_q_(-q_),
        twice_q_(q_ + q_),
        half_range_(kSmall ? q_ << 3 : twice_q_),
        reciprocal_(Broadcast(prime.one.quotient)),
        two52_(Broadcast(prime.two52)),
        excess_(Broadcast(prime.excess)),
        low_shift_(Held(Broadcast(prime.bits))),
        high_shift_(Held(Broadcast(52 - prime.bits))) {}

  void Store(u64* to, Vector x) const { StoreProduct(to, Settle(x)); }
  void StoreProduct(u64* to, Vector x) const { Put(to, Below(x & kMask, q_)); }
  Vector Residue(Vector x) const { return Below(Shrink(x), q_); }
  void PutFactor(u64* to, Vector x) const { Put(to, Residue(x)); }

  static Twist TwistOf(const Twiddles& table, long node) {
    const u64* words = table.twists + kTwistWords * node;
    return {{Get(words), Get(words + kLanes)}, {Get(words + 2 * kLanes), Get(words + 3 * kLanes)}};
  }
  template <int kDistinct>
  static Factors LaneTwiddles(const Twiddles& table, long index) {
    const long first = index & ((kDistinct << (kLogTwisted - 4)) - 1);
    return {Repeated<kDistinct>(table.values + first), Repeated<kDistinct>(table.quotients + first)};
  }
  void Forward(Vector& x, Vector& y, Twist twist) const {
    x = Shoup(x, twist.own, -Broadcast(kSmall ? 7 : 0));
    Butterfly(x, y, twist.partner);
  }
  void Inverse(Vector& x, Vector& y, Twist twist) const {
    Inverse(x, y, twist.partner);
    x = Multiply(x, twist.own);
  }

  Vector Multiply(Vector x, Factors w) const { return Shoup(x, w, Vector{}); }

  // Adding to a quotient is free, and takes multiples of q off the remainder.
  Vector Enter(Vector x) const { return kSmall ? x + (q_ << 2) + twice_q_ : x; }
  Vector Center(Vector x) const { return Low(x, High(-Broadcast(7), x, reciprocal_), minus_q_); }
  void Forward(Vector& x, Vector& y, Factors w) const { Butterfly(x = kSmall ? x : Shrink(x), y, w); }

  Vector Settle(Vector x) const { return kSmall ? Barrett(x) : Shrink(x); }
  void Inverse(Vector& x, Vector& y, Factors w) const {
    const Vector difference = x + half_range_ - y;
    x += y;
    y = Multiply(difference, w);
  }

  // Barrett's reduction takes a sum below 2^(52 + bits), and leaves less than 4q. That is only three products under a
  // large prime, so there the high part is folded once before.
  static int Capacity(int operand_bits, int /*prime_bits*/) { return operand_bits <= 48 || !kSmall ? 15 : 3; }
  static Sum Start(Vector x) { return {x & kMask, Vector{}}; }
  static Sum Resume(Vector lazy, Vector x) { return {(lazy & kMask) + x, Vector{}}; }
  static void Include(Sum& sum, Vector x) { sum.low += x; }
  static void Accumulate(Sum& sum, Vector x, Vector y) { sum = {Low(sum.low, x, y), High(sum.high, x, y)}; }
  Vector Fold(Sum sum) const {
    if (!kSmall) sum = {Low(sum.low, sum.high, two52_), High(Vector{}, sum.high, two52_)};
    const Vector top = (sum.high << high_shift_) + (sum.low >> low_shift_);
    return Low(sum.low, High(top, top, excess_), minus_q_);
  }

  static Vector Low(Vector sum, Vector x, Vector y) { return Words(_mm512_madd52lo_epu64(Raw(sum), Raw(x), Raw(y))); }
  static Vector High(Vector sum, Vector x, Vector y) { return Words(_mm512_madd52hi_epu64(Raw(sum), Raw(x), Raw(y))); }

 private:
  static constexpr u64 kMask = (u64{1} << 52) - 1;

  // The product is summed straight onto x, which spares a register that would have to be cleared.
  void Butterfly(Vector& x, Vector& y, Factors w) const {
    const Vector both = kSmall ? x + x : x + x + twice_q_;
    x = Low(Low(x, y, w.value), High(Broadcast(kSmall ? 1 : 0), y, w.quotient), minus_q_);
    y = both - x;
  }
  Vector Barrett(Vector x) const { return Low(x, High(Vector{}, x, reciprocal_), minus_q_); }
  Vector Shoup(Vector x, Factors w, Vector extra) const {
    return Low(Low(Vector{}, x, w.value), High(extra, x, w.quotient), minus_q_);
  }
  Vector Shrink(Vector x) const { return Below(x & kMask, twice_q_); }

  Vector q_, minus_q_, twice_q_, half_range_, reciprocal_, two52_, excess_, low_shift_, high_shift_;
};

}  // namespace

const Kernels kIfma48 = KernelsOf<Ifma<true>>(PairedConversion<Ifma<true>>::Convert);
const Kernels kIfma50 = KernelsOf<Ifma<false>>(PairedConversion<Ifma<false>>::Convert);

}  // namespace ciphermax
