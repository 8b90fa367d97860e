#include "field.hpp"

#include <cstring>

#include "../conversion.hpp"
#include "dispatch.hpp"

namespace ciphermax {
namespace {

Factor MakeFactor(u64 w, u64 q, FactorFormat format) {
  if (format != FactorFormat::kDouble) return {w, ShoupQuotient(w, q, format == FactorFormat::kShoup52 ? 52 : 64)};
  const double centered = Centered(w, q);
  const double share = centered / static_cast<double>(q);
  Factor factor{};
  std::memcpy(&factor.value, &centered, sizeof centered);
  std::memcpy(&factor.quotient, &share, sizeof share);
  return factor;
}

Prime MakePrime(const RingSpec& ring, u64 q, FactorFormat format) {
  const auto power = [&](int exponent) { return MakeFactor(PowMod(2, exponent, q), q, format); };
  const int bits = BitLength(q);
  const u64 excess = ShoupQuotient(1, q, 52 + bits) - (u64{1} << 52);
  return {q, bits, ring.log_degree, {}, {}, power(0), power(30), power(60), power(64), excess};
}

}  // namespace

Field::Field(const RingSpec& ring, u64 q, const std::string& path, LimbPool& pool)
    : kernels_(&KernelsFor(path, BitLength(q))),
      prime_(MakePrime(ring, q, kernels_->format)),
      wide_prime_(MakePrime(ring, q, KernelsFor(path, 60).format)),
      inverse_degree_(InvMod(ring.degree(), q)) {
  const u64 root = SmallestRoot(q, ring.degree());
  const std::vector<u64> inverse_powers = RootPowers(ring, InvMod(root, q), q);
  last_inverse_twiddle_ = inverse_powers[1];
  prime_.forward = MakeTwiddles(RootPowers(ring, root, q), pool);
  prime_.inverse = MakeTwiddles(inverse_powers, pool);
}

Twiddles Field::MakeTwiddles(const std::vector<u64>& powers, LimbPool& pool) {
  u64* values = tables_.emplace_back(pool.Take()).get();
  u64* quotients = tables_.emplace_back(pool.Take()).get();
  for (std::size_t i = 0; i < powers.size(); i++) {
    const Factor factor = FactorOf(powers[i]);
    values[i] = factor.value;
    quotients[i] = factor.quotient;
  }
  return {values, quotients};
}

Factor Field::FactorOf(u64 w) const { return MakeFactor(w, q(), kernels_->format); }

void Field::InverseNtt(u64* out, const u64* in, u64 factor, const Upcoming& upcoming) const {
  const u64 sum = MulMod(factor, inverse_degree_, q()), difference = MulMod(sum, last_inverse_twiddle_, q());
  kernels_->inverse_ntt(out, in, prime_, {FactorOf(sum), FactorOf(difference)}, upcoming);
}

}  // namespace ciphermax
