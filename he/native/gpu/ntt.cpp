// Launches the two passes of the NTT, and the operations that are nothing more.
#include "gpu_backend.hpp"

namespace ciphermax::gpu {

namespace {

Words Describe(const NttTask& task, const std::vector<NttLimb>& limbs) {
  Words words;
  Append(words, task);
  for (const NttLimb& limb : limbs) Append(words, limb);
  return words;
}

// The coefficients of a polynomial in X^(N / words), if it is one and is short enough for `evaluate_short`.
std::optional<Words> ShortForm(const std::int64_t* coefficients, Size degree, Size words) {
  if (words * words > 4 * degree) return std::nullopt;
  Words kept;
  for (Size i = 0, gap = degree / words; i < degree; i++) {
    if ((i & (gap - 1)) == 0) {
      kept.push_back(coefficients[i]);
    } else if (coefficients[i] != 0) {
      return std::nullopt;
    }
  }
  return kept;
}

}  // namespace

void GpuBackend::LaunchPass(Kernel kernel, const NttTask& task, const std::vector<NttLimb>& limbs, Size rows,
                            Size moved) {
  stream_.Launch(kernel, Describe(task, limbs), {degree() / tile_, rows, limbs.size()}, moved * rows * limbs.size());
}

// In place, but for the extras.
void GpuBackend::Forward(const View& view, std::vector<NttLimb> limbs, const Extras& extras) {
  const View& in = extras.integers != nullptr ? *extras.integers : view;
  const Pool::Origin origin = extras.integers != nullptr ? Pool::Origin::kGiven : Pool::Origin::kComputed;
  pool_.Place({in.block}, {view.block});
  const NttTask columns{in.rows(), view.rows(), extras.integers != nullptr, 0, 0, {}};
  LaunchPass(Kernel::kForwardColumns, columns, limbs, view.count, 2 * degree());

  for (NttLimb& limb : limbs) limb.in = limb.out;
  const View& out = extras.shortened != nullptr ? *extras.shortened : view;
  const View& addend = extras.addend != nullptr ? *extras.addend : view;
  pool_.Place({view.block, addend.block}, {out.block}, origin);
  const NttTask rows{view.rows(), out.rows(), 0, extras.shift, extras.addend != nullptr, addend.rows()};
  LaunchPass(Kernel::kForwardRows, rows, limbs, view.count, (1 + rows.adds) * degree() + (degree() >> rows.shift));
}

void GpuBackend::Inverse(const View& out, const View& in, const std::vector<NttLimb>& limbs) {
  pool_.Place({in.block}, {out.block});
  const NttTask task{in.rows(), out.rows(), 0, 0, 0, {}};
  LaunchPass(Kernel::kInverseRows, task, limbs, out.count, 2 * degree());
  LaunchPass(Kernel::kInverseColumns, task, limbs, out.count, 2 * degree());
}

NttLimb GpuBackend::InverseLimb(int prime, const Shape& in, Size out, u64 factor) const {
  // q is 1 mod N, so 1/N is −(q − 1)/N.
  const u64 q = ring().primes[prime], scaled = MulMod(factor, q - (q - 1) / degree(), q);
  return {static_cast<u64>(prime), static_cast<u64>(in.PositionOf(prime, ring())), out, MultiplierOf(scaled, q)};
}

void GpuBackend::InverseNtt(Buffer& out, const Buffer& in) {
  std::vector<NttLimb> limbs;
  for (const int prime : PrimesOf(out.shape, 0, out.shape.width(), ring())) {
    limbs.push_back(InverseLimb(prime, in.shape, limbs.size(), 1));
  }
  Inverse(AllPolys(out), AllPolys(in), limbs);
}

void GpuBackend::Lift(Buffer& out, int item, const std::vector<std::int64_t>& coefficients) {
  const Size words = out.shape.words;
  std::vector<std::int64_t> spread(degree());
  for (Size i = 0; i < coefficients.size(); i++) spread[i * (degree() / coefficients.size())] = coefficients[i];
  const std::optional<Words> short_form = ShortForm(spread.data(), degree(), words);
  const auto given = std::make_shared<const Words>(short_form ? *short_form : Words(spread.begin(), spread.end()));
  Block staged(pool_, given->size());
  pool_.Place({}, {&staged});
  stream_.Upload(staged.address(), given);

  std::vector<NttLimb> limbs;
  for (const u64 prime : PrimesOf(out.shape, 0, out.shape.width(), ring())) {
    limbs.push_back({prime, 0, limbs.size(), {}});
  }
  const View integers{&staged, 0, 0, 1}, result{BlockOf(out), item * AllPolys(out).stride, 0, 1};
  const Size shift = ShiftOf(out.shape);
  if (short_form) {
    pool_.Place({&staged}, {result.block}, Pool::Origin::kGiven);
    const Words task = Describe({integers.rows(), result.rows(), 1, shift, 0, {}}, limbs);
    stream_.Launch(Kernel::kEvaluateShort, task, {(words - 1) / group_ + 1, 1, limbs.size()},
                   (1 + limbs.size()) * words);
  } else if (shift == 0) {
    Forward(result, limbs, {&integers});
  } else {
    Block full(pool_, limbs.size() * degree());
    Forward({&full, 0, 0, 1}, limbs, {&integers, nullptr, &result, shift});
  }
}

}  // namespace ciphermax::gpu
