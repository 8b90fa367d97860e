// AVX-512 DQ arithmetic for primes of up to 60 bits, and for processors without IFMA. Lazy values stay below 16q.
#include "lanes.hpp"

namespace ciphermax {
namespace {

class Wide : public Lanes512<Wide> {
 public:
  // Columns of a product of two numbers cut at 30 bits.
  struct Sum {
    Vector low, middle, high;
  };
  static constexpr FactorFormat kFormat = FactorFormat::kShoup64;
  static constexpr bool kRoomy = true;
  static constexpr int kSums = 4;

  explicit Wide(const Prime& prime)
      : q_(Broadcast(prime.q)),
        reciprocal_(Broadcast(prime.one.quotient)),
        two30_(Constant(prime.two30)),
        two60_(Constant(prime.two60)) {}

  void Store(u64* to, Vector x) const { StoreProduct(to, Settle(x)); }
  void StoreProduct(u64* to, Vector x) const { Put(to, Below(x, q_)); }
  Vector Residue(Vector x) const { return Below(x, q_); }
  void PutFactor(u64* to, Vector x) const { StoreProduct(to, x); }

  template <int kDistinct>
  static Factors LaneTwiddles(const Twiddles& table, long index) {
    return {Repeated<kDistinct>(table.values + index), Repeated<kDistinct>(table.quotients + index)};
  }

  Vector Multiply(Vector x, Factors w) const { return Below(x * w.value - RoughHigh(x, w.quotient) * q_, q_ << 1); }

  Vector Enter(Vector x) const { return x + (q_ << 2) + (q_ << 1); }
  Vector Center(Vector x) const { return Settle(x) + (q_ << 3) - q_; }
  void Forward(Vector& x, Vector& y, Factors w) const {
    const Vector product = Multiply(y, w) - q_;
    y = x - product;
    x += product;
  }

  Vector Settle(Vector x) const { return Below(Below(Below(x, q_ << 3), q_ << 2), q_ << 1); }
  void Inverse(Vector& x, Vector& y, Factors w) const {
    const Vector difference = x + (q_ << 3) - y;
    x += y;
    y = Multiply(difference, w);
  }

  static int Capacity(int /*operand_bits*/, int /*prime_bits*/) { return 8; }
  static Sum Start(Vector x) { return {x, Vector{}, Vector{}}; }
  Sum Resume(Vector lazy, Vector x) const { return Start(Settle(lazy) + x); }
  static void Include(Sum& sum, Vector x) { sum.low += x; }
  static void Accumulate(Sum& sum, Vector x, Vector y) {
    const Vector x0 = x & kMask30, x1 = x >> 30, y0 = y & kMask30, y1 = y >> 30;
    sum = {sum.low + Product(x0, y0), sum.middle + Product(x0, y1) + Product(x1, y0), sum.high + Product(x1, y1)};
  }
  Vector Fold(Sum sum) const {
    const Vector low = sum.low - RoughHigh(sum.low, reciprocal_) * q_;
    return Settle(low + Multiply(sum.middle, two30_) + Multiply(sum.high, two60_));
  }

 private:
  static constexpr u64 kMask30 = (u64{1} << 30) - 1;

  static Vector Product(Vector x, Vector y) { return Words(_mm512_mul_epu32(Raw(x), Raw(y))); }
  // The high word of x·y, at most 2 too small: the carries from below are left out.
  static Vector RoughHigh(Vector x, Vector y) {
    return Product(x >> 32, y >> 32) + (Product(x >> 32, y) >> 32) + (Product(x, y >> 32) >> 32);
  }

  Vector q_, reciprocal_;
  Factors two30_, two60_;
};

}  // namespace

const Kernels kAvx512For60 = KernelsOf<Wide>();

}  // namespace ciphermax
