// AVX2 arithmetic for primes below 2^50. AVX2 has no wide integer product, so residues are signed integers held in
// doubles, and a fused multiply-add recovers exactly what a product rounded away. Lazy values stay within ±2^52.
// This file must be built without floating-point contraction.
#include <immintrin.h>

#include "../cpu/elementwise.hpp"

namespace ciphermax {
namespace {

template <bool kSmall>
class Avx2 {
 public:
  using Vector = __m256d;
  // `high` is offset by 2^102, so it keeps multiples of 2^50, and `low` takes the rest.
  struct Sum {
    Vector high, low;
  };
  static constexpr int kLanes = 4;
  static constexpr int kRegisters = 16;
  static constexpr int kSums = 4;
  static constexpr FactorFormat kFormat = FactorFormat::kDouble;
  static constexpr bool kRoomy = kSmall;

  explicit Avx2(const Prime& prime) : q_(Broadcast(prime.q)), reciprocal_(1.0 / q_) {}

  static Vector Get(const u64* from) { return _mm256_loadu_pd(reinterpret_cast<const double*>(from)); }
  static void Put(u64* to, Vector x) { _mm256_storeu_pd(reinterpret_cast<double*>(to), x); }
  static Vector Load(const u64* from) { return FromBits(Get(from)); }
  static Vector Broadcast(u64 x) { return FromBits(Bits(x)); }
  void Store(u64* to, Vector x) const { StoreProduct(to, Shrink(x)); }
  // Takes a value strictly inside ±q.
  void StoreProduct(u64* to, Vector x) const {
    const Vector lifted = x + _mm256_and_pd(_mm256_cmp_pd(x, Vector{}, _CMP_LT_OQ), q_);
    Put(to, _mm256_xor_pd(lifted + kTwo52, _mm256_set1_pd(kTwo52)));
  }
  void StoreFolded(u64* to, Vector x) const { StoreProduct(to, x); }

  static Vector Gather(const u64* from, const u64* sources) {
    const __m256i lanes = _mm256_castpd_si256(Get(sources));
    const __m256i halves = _mm256_slli_epi64(lanes, 1) | _mm256_slli_epi64(lanes, 33) | _mm256_set1_epi64x(1LL << 32);
    return _mm256_castps_pd(_mm256_permutevar8x32_ps(_mm256_castpd_ps(Get(from + (sources[0] & ~3U))), halves));
  }

  static void Zip(Vector& x, Vector& y) {
    const Vector even = _mm256_unpacklo_pd(x, y), odd = _mm256_unpackhi_pd(x, y);
    x = _mm256_permute2f128_pd(even, odd, 0x20);
    y = _mm256_permute2f128_pd(even, odd, 0x31);
  }
  static void Unzip(Vector& x, Vector& y) {
    const Vector low = _mm256_permute2f128_pd(x, y, 0x20), high = _mm256_permute2f128_pd(x, y, 0x31);
    x = _mm256_unpacklo_pd(low, high);
    y = _mm256_unpackhi_pd(low, high);
  }

  static Vector Constant(Factor factor) { return Bits(factor.value); }
  static Vector Twiddle(const Twiddles& table, long index) { return Bits(table.values[index]); }
  template <int kDistinct>
  static Vector LaneTwiddles(const Twiddles& table, long index) {
    if (kDistinct == 4) return Get(table.values + index);
    return _mm256_broadcast_pd(reinterpret_cast<const __m128d*>(table.values + index));
  }

  // With |w| ≤ q/2 and |x| < 2^52, the rounded quotient is off by less than one, so the result is inside ±q.
  Vector Multiply(Vector x, Vector w) const {
    const Vector product = x * w;
    return Shrink(product) + _mm256_fmsub_pd(x, w, product);
  }

  // To about ±q/2, for a quotient below 2^51.
  Vector Shrink(Vector x) const {
    return _mm256_fnmadd_pd(_mm256_fmadd_pd(x, reciprocal_, _mm256_set1_pd(kRounder)) - kRounder, q_, x);
  }
  static Vector Enter(Vector x) { return x; }
  Vector Center(Vector x) const { return Shrink(x); }
  void Forward(Vector& x, Vector& y, Vector w) const {
    if (!kSmall) x = Shrink(x);
    const Vector product = Multiply(y, w);
    y = x - product;
    x += product;
  }

  Vector Settle(Vector x) const { return Shrink(x); }
  void Inverse(Vector& x, Vector& y, Vector w) const {
    const Vector difference = x - y;
    x += y;
    y = Multiply(difference, w);
  }

  static int Capacity(int operand_bits, int prime_bits) { return operand_bits + prime_bits > 98 ? 3 : 8; }
  static Sum Start(Vector x) { return {_mm256_set1_pd(kOffset), x}; }
  Sum Resume(Vector lazy, Vector x) const { return Start(Shrink(lazy + x)); }
  static void Include(Sum& sum, Vector x) { sum.low += x; }
  static void Accumulate(Sum& sum, Vector x, Vector y) {
    const Vector high = _mm256_fmadd_pd(x, y, sum.high);
    sum = {high, sum.low + _mm256_fmadd_pd(x, y, sum.high - high)};
  }
  Vector Fold(Sum sum) const {
    const Vector high = sum.high - kOffset;
    const Vector quotient = _mm256_round_pd(high * reciprocal_, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
    return Shrink(_mm256_fnmadd_pd(quotient, q_, high) + sum.low);
  }

 private:
  static constexpr double kTwo52 = 0x1p52;
  static constexpr double kRounder = 0x1.8p52;  // Adding it rounds to an integer.
  static constexpr double kOffset = 0x1p102;

  static Vector Bits(u64 x) { return _mm256_castsi256_pd(_mm256_set1_epi64x(static_cast<long long>(x))); }
  static Vector FromBits(Vector x) { return _mm256_or_pd(x, _mm256_set1_pd(kTwo52)) - kTwo52; }

  Vector q_, reciprocal_;
};

}  // namespace

const Kernels kAvx2For48 = KernelsOf<Avx2<true>>();
const Kernels kAvx2For50 = KernelsOf<Avx2<false>>();

}  // namespace ciphermax
