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
  struct SplitFactors {
    Factors near, far;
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
        excess_(Broadcast(prime.excess)),
        low_shift_(Held(Broadcast(prime.bits))),
        high_shift_(Held(Broadcast(52 - prime.bits))) {}

  void Store(u64* to, Vector x) const { StoreProduct(to, Settle(x)); }
  void StoreProduct(u64* to, Vector x) const { Put(to, Below(x & kMask, q_)); }
  void StoreFolded(u64* to, Vector x) const { Put(to, Below(Shrink(x), q_)); }
  void PutFactor(u64* to, Vector x) const { StoreFolded(to, x); }

  // These twiddles are seven eighths of the table, and waiting for them costs more than a second product. In
  // bit-reversed order w[a + b] = w[a]·w[b] when a and b share no bit, so the first kNear and every kNear-th suffice.
  template <int kDistinct>
  static SplitFactors LaneTwiddles(const Twiddles& table, long index) {
    const long near = index & (kNear - 1), far = index & -kNear;
    if (index % (8 * kDistinct) == 0) {
      __builtin_prefetch(table.values + far + kNear);
      __builtin_prefetch(table.quotients + far + kNear);
    }
    return {{Repeated<kDistinct>(table.values + near), Repeated<kDistinct>(table.quotients + near)},
            Twiddle(table, far)};
  }
  void Forward(Vector& x, Vector& y, SplitFactors w) const {
    y = Multiply(y, w.near);
    Forward(x, y, w.far);
  }
  void Inverse(Vector& x, Vector& y, SplitFactors w) const {
    Inverse(x, y, w.near);
    y = Multiply(y, w.far);
  }

  Vector Multiply(Vector x, Factors w) const { return Shoup(x, w, Vector{}); }

  // Adding to a quotient is free, and takes multiples of q off the remainder.
  Vector Enter(Vector x) const { return kSmall ? x + (q_ << 2) + twice_q_ : x; }
  Vector Center(Vector x) const { return Low(x, High(-Broadcast(7), x, reciprocal_), minus_q_); }
  void Forward(Vector& x, Vector& y, Factors w) const {
    const Vector product = Shoup(y, w, Broadcast(kSmall ? 1 : 0));
    if (!kSmall) x = Shrink(x);
    y = (kSmall ? x : x + twice_q_) - product;
    x += product;
  }

  Vector Settle(Vector x) const { return kSmall ? Barrett(x) : Shrink(x); }
  void Inverse(Vector& x, Vector& y, Factors w) const {
    const Vector difference = x + half_range_ - y;
    x += y;
    y = Multiply(difference, w);
  }

  // Barrett's reduction takes a sum below 2^(52 + bits), and leaves less than 4q.
  static int Capacity(int operand_bits, int /*prime_bits*/) { return operand_bits <= 48 ? 15 : 3; }
  static Sum Start(Vector x) { return {x & kMask, Vector{}}; }
  static Sum Resume(Vector lazy, Vector x) { return {(lazy & kMask) + x, Vector{}}; }
  static void Include(Sum& sum, Vector x) { sum.low += x; }
  static void Accumulate(Sum& sum, Vector x, Vector y) { sum = {Low(sum.low, x, y), High(sum.high, x, y)}; }
  Vector Fold(Sum sum) const {
    const Vector top = (sum.high << high_shift_) + (sum.low >> low_shift_);
    return Low(sum.low, High(top, top, excess_), minus_q_);
  }

  static Vector Low(Vector sum, Vector x, Vector y) { return Words(_mm512_madd52lo_epu64(Raw(sum), Raw(x), Raw(y))); }
  static Vector High(Vector sum, Vector x, Vector y) { return Words(_mm512_madd52hi_epu64(Raw(sum), Raw(x), Raw(y))); }

 private:
  // With their quotients these are 8 KiB, which stay in the first-level cache beside a block of the transform.
  static constexpr long kNear = 512;
  static constexpr u64 kMask = (u64{1} << 52) - 1;

  Vector Barrett(Vector x) const { return Low(x, High(Vector{}, x, reciprocal_), minus_q_); }
  Vector Shoup(Vector x, Factors w, Vector extra) const {
    return Low(Low(Vector{}, x, w.value), High(extra, x, w.quotient), minus_q_);
  }
  Vector Shrink(Vector x) const { return Below(x & kMask, twice_q_); }

  Vector q_, minus_q_, twice_q_, half_range_, reciprocal_, excess_, low_shift_, high_shift_;
};

}  // namespace

const Kernels kIfma48 = KernelsOf<Ifma<true>>(PairedConversion<Ifma<true>>::Convert);
const Kernels kIfma50 = KernelsOf<Ifma<false>>(PairedConversion<Ifma<false>>::Convert);

}  // namespace ciphermax
