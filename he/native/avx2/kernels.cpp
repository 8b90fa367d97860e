// AVX2 arithmetic for primes below 2^50. AVX2 has no wide integer product, so residues are signed integers held in
// doubles, and a fused multiply-add recovers exactly what a product rounded away. Lazy values stay within ±2^52.
// This file must be built without floating-point contraction.
#include "centered_conversion.hpp"
#include "pipelined_ntt.hpp"

namespace ciphermax {
namespace {

template <bool kSmall>
class Avx2 {
 public:
  using Vector = __m256d;
  // `high` is offset to between 2^101 and 2^103, so it keeps multiples of 2^49 or 2^50, and `low` takes the rest.
  struct Sum {
    Vector high, low;
  };
  // w, and w / q, which lets a quotient start without waiting for its product.
  struct Factors {
    Vector value, share;
  };
  static constexpr int kLanes = 4;
  static constexpr int kTails = 2;
  static constexpr int kSums = 8;
  static constexpr FactorFormat kFormat = FactorFormat::kDouble;
  static constexpr bool kRoomy = kSmall;
  static constexpr double kOffset = 0x1.4p102;

  explicit Avx2(const Prime& prime) : q_(Broadcast(prime.q)), reciprocal_(1.0 / q_) {}

  static Vector Get(const u64* from) { return _mm256_loadu_pd(reinterpret_cast<const double*>(from)); }
  static void Put(u64* to, Vector x) { _mm256_storeu_pd(reinterpret_cast<double*>(to), x); }
  static void Stream(u64* to, Vector x) { _mm256_stream_pd(reinterpret_cast<double*>(to), x); }
  static Vector FromBits(Vector x) { return _mm256_or_pd(x, _mm256_set1_pd(kTwo52)) - kTwo52; }
  static Vector Load(const u64* from) { return FromBits(Get(from)); }
  static Vector Broadcast(u64 x) { return FromBits(Bits(x)); }
  // Of two canonical words.
  static Vector SumOfBits(Vector x, Vector y) { return FromBits(Doubles(Words(x) + Words(y))); }
  static Vector DifferenceOfBits(Vector x, Vector y) {
    return Doubles(Words(x) - Words(y) + Words(_mm256_set1_pd(kRounder))) - kRounder;
  }
  // The canonical word of a value strictly inside ±q. Its sign picks the offset that moves it into the low bits.
  // The value is never −0: each is a sum of opposite terms or has a +0 in it, and those round to +0.
  Vector Lifted(Vector x) const {
    const Vector offset = _mm256_blendv_pd(_mm256_set1_pd(kTwo52), q_ + kTwo52, x);
    return _mm256_xor_pd(x + offset, _mm256_set1_pd(kTwo52));
  }
  Vector Canonical(Vector x) const { return Lifted(Shrink(x)); }
  void Store(u64* to, Vector x) const { Put(to, Canonical(x)); }
  void StoreProduct(u64* to, Vector x) const { Put(to, Lifted(x)); }
  Vector Residue(Vector x) const { return Lifted(x); }
  // Stores x + 2q, which only a forward NTT can take.
  void StoreLifted(u64* to, Vector x) const { Put(to, _mm256_xor_pd(x + (q_ + q_ + kTwo52), _mm256_set1_pd(kTwo52))); }
  void PutFactor(u64* to, Vector x) const { Put(to, x); }

  // Each half comes from one aligned pair of words, swapped or not. That is cheaper than a shuffle across halves.
  struct Route {
    u64 low;
    __m256i swaps;
  };
  static Route RouteOf(u64 block, const u64* sources) { return {block + (sources[0] & 6), Words(Get(sources)) << 1}; }
  static Vector Gather(const u64* limb, const Route& route) {
    const auto* words = reinterpret_cast<const double*>(limb);
    return FromBits(_mm256_permutevar_pd(_mm256_loadu2_m128d(words + (route.low ^ 2), words + route.low), route.swaps));
  }

  template <int kDistinct>
  static void Zip(Vector& x, Vector& y) {
    if (kDistinct > 2) ExchangeWords(x, y);
    if (kDistinct != 4) ExchangeHalves(x, y);
  }
  template <int kDistinct>
  static void Unzip(Vector& x, Vector& y) {
    if (kDistinct != 4) ExchangeHalves(x, y);
    if (kDistinct > 2) ExchangeWords(x, y);
  }

  static Factors Constant(Factor factor) { return {Bits(factor.value), Bits(factor.quotient)}; }
  static Factors Twiddle(const Twiddles& table, long index) {
    return Constant({table.values[index], table.quotients[index]});
  }
  // These are three quarters of the table, so their shares are worked out rather than fetched.
  template <int kDistinct>
  Factors LaneTwiddles(const Twiddles& table, long index) const {
    if (kDistinct == 4) return FactorsOf(Get(table.values + index));
    const Vector pair = _mm256_broadcast_pd(reinterpret_cast<const __m128d*>(table.values + index));
    return FactorsOf(_mm256_permute_pd(pair, 0b1100));
  }

  Factors FactorsOf(Vector w) const { return {w, w * reciprocal_}; }

  // With |w| ≤ q/2 and |x| < 2^52, the rounded quotient is off by less than one, so the result is inside ±q.
  Vector Multiply(Vector x, Factors w) const {
    const Vector quotient = _mm256_fmadd_pd(x, w.share, _mm256_set1_pd(kRounder)) - kRounder, product = x * w.value;
    return _mm256_fnmadd_pd(quotient, q_, product) + _mm256_fmsub_pd(x, w.value, product);
  }

  // To about ±q/2, for a quotient below 2^51.
  Vector Shrink(Vector x) const {
    return _mm256_fnmadd_pd(_mm256_fmadd_pd(x, reciprocal_, _mm256_set1_pd(kRounder)) - kRounder, q_, x);
  }
  static Vector Enter(Vector x) { return x; }
  Vector Center(Vector x) const { return Shrink(x); }
  void Forward(Vector& x, Vector& y, Factors w) const {
    if (!kSmall) x = Shrink(x);
    const Vector product = Multiply(y, w);
    y = x - product;
    x += product;
  }

  Vector Settle(Vector x) const { return Shrink(x); }
  void Inverse(Vector& x, Vector& y, Factors w) const {
    const Vector difference = x - y;
    x += y;
    y = Multiply(difference, w);
  }

  static int Capacity(int operand_bits, int prime_bits) { return operand_bits + prime_bits > 98 ? 3 : 8; }
  static Sum Start(Vector x) { return {_mm256_set1_pd(kOffset), x}; }
  Sum Resume(Vector lazy, Vector x) const { return Start(kSmall ? lazy + x : Shrink(lazy + x)); }
  static void Include(Sum& sum, Vector x) { sum.low += x; }
  static void Accumulate(Sum& sum, Vector x, Vector y) {
    const Vector high = _mm256_fmadd_pd(x, y, sum.high);
    sum = {high, sum.low + _mm256_fmadd_pd(x, y, sum.high - high)};
  }
  // A quotient x is off by at most 1/2 + x / 2^53 + half of its last place. Under a small prime it is below 2^51, which
  // leaves the result inside ±7q/8. Any quotient below 2^53 leaves it inside ±2q.
  Vector RoughFold(Sum sum, Vector offset = _mm256_set1_pd(kOffset)) const {
    const Vector high = sum.high - offset, quotient = _mm256_fmadd_pd(high, reciprocal_, sum.low * reciprocal_);
    const Vector whole = _mm256_round_pd(quotient, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
    return _mm256_fnmadd_pd(whole, q_, high) + sum.low;
  }
  Vector Fold(Sum sum) const { return kSmall ? RoughFold(sum) : Shrink(RoughFold(sum)); }

 private:
  static constexpr double kTwo52 = 0x1p52;
  static constexpr double kRounder = 0x1.8p52;  // Adding it rounds to an integer.

  static Vector Bits(u64 x) { return _mm256_castsi256_pd(_mm256_set1_epi64x(static_cast<long long>(x))); }

  static __m256i Words(Vector x) { return _mm256_castpd_si256(x); }
  static Vector Doubles(__m256i x) { return _mm256_castsi256_pd(x); }

  static void ExchangeWords(Vector& x, Vector& y) {
    const Vector even = _mm256_unpacklo_pd(x, y);
    y = _mm256_unpackhi_pd(x, y);
    x = even;
  }
  static void ExchangeHalves(Vector& x, Vector& y) {
    const Vector low = _mm256_permute2f128_pd(x, y, 0x20);
    y = _mm256_permute2f128_pd(x, y, 0x31);
    x = low;
  }

  Vector q_, reciprocal_;
};

template <class A>
constexpr Kernels kKernels = KernelsOf<A, PipelinedNtt<A>>(CenteredConversion<A>::Convert);

}  // namespace

const Kernels kAvx2For48 = kKernels<Avx2<true>>;
const Kernels kAvx2For50 = kKernels<Avx2<false>>;

}  // namespace ciphermax
