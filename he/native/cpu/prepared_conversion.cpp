#include "prepared_conversion.hpp"

#include <algorithm>

namespace ciphermax {
namespace {

constexpr u64 kTwo52 = u64{1} << 52;

PairedWeights Pair(const std::vector<u64>& weights, u64 q) {
  const std::size_t count = weights.size() - 1;
  PairedWeights paired{};
  for (std::size_t i = 0; i < count; i++) paired.weights[i] = MulMod(weights[i], kTwo52 % q, q);
  u128 constant = 0;
  for (std::size_t i = 0; i + 1 < count; i += 2)
    constant += static_cast<u128>(paired.weights[i]) * paired.weights[i + 1];
  const auto term = [&](u64 v) { return MulMod(v * (kTwo52 % q), weights[count], q); };
  for (u64 v = 0; v < kTabledQuotients; v++) paired.low_starts[v] = term(v) - static_cast<u64>(constant % kTwo52);
  paired.past_table = term(kTabledQuotients);
  // The reduction takes off less than q, so adding q first keeps the result positive.
  paired.high_start = q - static_cast<u64>(constant / kTwo52);
  paired.inverse = InverseModTwo64(q);
  return paired;
}

}  // namespace

PreparedConversion::PreparedConversion(Conversion plain, const std::vector<std::optional<Field>>& fields)
    : Conversion(std::move(plain)) {
  u128 source_total = 0;
  int widest = sources[0];
  for (const int source : sources) {
    source_total += fields[source]->q();
    operand_bits = std::max(operand_bits, fields[source]->bits());
  }
  for (std::size_t s = 0; s < sources.size(); s++) {
    final_factors.push_back(fields[sources[s]]->FinalFactorsOf(source_factors[s]));
  }
  for (const auto* primes : {&sources, &targets}) {
    for (const int prime : *primes) widest = fields[prime]->q() > fields[widest]->q() ? prime : widest;
  }
  const int bits = fields[widest]->bits();
  kernels = &fields[widest]->kernels();
  // A paired result is at most q · (1 + Σ q_i / 2^52).
  narrow = bits <= 50 && sources.size() <= kMaxNarrowSources && source_total < 3 * kTwo52 - kTwo52 / 8;
  for (std::size_t t = 0; t < targets.size(); t++) {
    const Field& field = *fields[targets[t]];
    ConversionTarget& target =
        prepared_targets.emplace_back(ConversionTarget{&field.PrimeFor(bits), weights[t].data(), {}, {}});
    if (!narrow) continue;
    target.paired = Pair(weights[t], field.q());
    for (std::size_t s = 0; s < weights[t].size(); s++) target.centered[s] = Centered(weights[t][s], field.q());
  }
}

}  // namespace ciphermax
