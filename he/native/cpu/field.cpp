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
  return {q, bits, ring.log_degree, {}, {}, power(0), power(30), power(60), power(64), PowMod(2, 52, q), excess};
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
  // With twists, the stages inside a vector need only the first entries, and all fits in one limb.
  const bool twisted = kernels_->format == FactorFormat::kShoup52;
  const std::size_t count = twisted ? std::max<std::size_t>(powers.size() / 8, 1 << (kLogTwisted - 1)) : powers.size();
  u64* values = tables_.emplace_back(pool.Take()).get();
  u64* quotients = twisted ? values + count : tables_.emplace_back(pool.Take()).get();
  for (std::size_t i = 0; i < count; i++) {
    const Factor factor = FactorOf(powers[i]);
    values[i] = factor.value;
    quotients[i] = factor.quotient;
  }
  return {values, quotients, twisted ? MakeTwists(powers, quotients + count) : nullptr};
}

const u64* Field::MakeTwists(const std::vector<u64>& powers, u64* twists) const {
  constexpr int kLanes = 8, kLogLast = kLogTwisted - 1;
  for (std::size_t node = 1; node < powers.size() >> kLogLast; node++) {
    u64 *words = twists + kTwistWords * node, power = 1;
    for (int lane = 0; lane < kLanes; lane++, words++) {
      const Factor own = FactorOf(power), partner = FactorOf(MulMod(power, powers[node], q()));
      words[0] = own.value;
      words[kLanes] = own.quotient;
      words[2 * kLanes] = partner.value;
      words[3 * kLanes] = partner.quotient;
      power = MulMod(power, powers[node << kLogLast], q());
    }
  }
  return twists;
}

void Field::Expect(const Twiddles& table, Words row, Expected& expected) const {
  const int degree = 1 << prime_.log_degree;
  const auto nodes = [&](int log_size) {
    return Words{(degree + row.start) >> log_size, (degree + row.end) >> log_size};
  };
  for (int log_size = kLogTwisted; log_size > 3; log_size--) {
    expected.Add(table.values, nodes(log_size));
    expected.Add(table.quotients, nodes(log_size));
  }
  const auto [first, end] = nodes(kLogTwisted);
  if (table.twists != nullptr) expected.Add(table.twists, {first * kTwistWords, end * kTwistWords});
}

Factor Field::FactorOf(u64 w) const { return MakeFactor(w, q(), kernels_->format); }

FinalFactors Field::FinalFactorsOf(u64 factor) const {
  const u64 sum = MulMod(factor, inverse_degree_, q());
  return {FactorOf(sum), FactorOf(MulMod(sum, last_inverse_twiddle_, q()))};
}

}  // namespace ciphermax
