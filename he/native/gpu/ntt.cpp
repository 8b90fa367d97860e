// Launches the two passes of the NTT, and the operations that are nothing more.
#include "gpu_backend.hpp"

namespace ciphermax::gpu {

namespace {

// Every so many coefficients, up to `most`, take in all that are not zero.
Size SpacingOf(const std::vector<std::int64_t>& coefficients, Size most) {
  Size places = most;
  for (Size i = 0; i < coefficients.size(); i++) places |= coefficients[i] != 0 ? i : 0;
  return places & -places;
}

}  // namespace

GpuBackend::Limbs GpuBackend::LimbsOf(const std::vector<NttLimb>& limbs) {
  Words words;
  for (const NttLimb& limb : limbs) Append(words, limb);
  return {constants_.Of(words), limbs.size()};
}

// For the forward transform of a whole polynomial.
GpuBackend::Limbs GpuBackend::LimbsOf(const Shape& shape) {
  std::vector<NttLimb> limbs;
  for (const u64 prime : PrimesOf(shape, 0, shape.width(), ring())) limbs.push_back({prime, 0, {}});
  return LimbsOf(limbs);
}

NttLimb GpuBackend::InverseLimb(int prime, const Shape& in, u64 factor) const {
  // q is 1 mod N, so 1/N is −(q − 1)/N.
  const u64 q = ring().primes[prime], scaled = MulMod(factor, q - (q - 1) / degree(), q);
  return {static_cast<u64>(prime), static_cast<u64>(in.PositionOf(prime, ring())), MultiplierOf(scaled, q)};
}

// Any pass but the last of the forward direction.
void GpuBackend::LaunchPass(Kernel kernel, const View& out, const View& in, const Limbs& limbs, Size spread) {
  pool_.Place({in.block, limbs.list.block}, {out.block});
  const NttTask task{in.rows(), out.rows(), limbs.list.address(), 0, spread, 0, {}};
  stream_.Launch(kernel, WordsOf(task), TileGrid(out.count, limbs.count), 2 * degree() * out.count * limbs.count);
}

void GpuBackend::EndForward(const View& out, const View& in, const Limbs& limbs, const View* addend, Size shift,
                            Pool::Origin origin) {
  const View& added = addend != nullptr ? *addend : in;
  pool_.Place({in.block, added.block, limbs.list.block}, {out.block}, origin);
  const NttTask task{in.rows(), out.rows(), limbs.list.address(), shift, 0, addend != nullptr ? 1U : 0U, added.rows()};
  const Size moved = ((1 + task.adds) * degree() + (degree() >> shift)) * out.count * limbs.count;
  stream_.Launch(Kernel::kForwardRows, WordsOf(task), TileGrid(out.count, limbs.count), moved);
}

void GpuBackend::InverseNtt(Buffer& out, const Buffer& in) {
  std::vector<NttLimb> list;
  for (const int prime : PrimesOf(out.shape, 0, out.shape.width(), ring())) {
    list.push_back(InverseLimb(prime, in.shape, 1));
  }
  const Limbs limbs = LimbsOf(list);
  LaunchPass(Kernel::kInverseRows, AllPolys(out), AllPolys(in), limbs);
  LaunchPass(Kernel::kInverseColumns, AllPolys(out), AllPolys(out), limbs);
}

// Sets one item of `out` from a row of n integers, the coefficients of a polynomial in X^(N / n).
void GpuBackend::Reduce(Buffer& out, int item, const View& integers) {
  const Limbs limbs = LimbsOf(out.shape);
  const View result{BlockOf(out), item * AllPolys(out).stride, 0, 1};
  const Size shift = ShiftOf(out.shape);
  std::optional<Scratch> full;
  const View& halfway = shift == 0 ? result : full.emplace(pool_, 1, limbs.count, degree()).view;
  LaunchPass(Kernel::kForwardColumns, halfway, integers, limbs, ring().log_degree + 1 - BitLength(integers.stride));
  EndForward(result, halfway, limbs, nullptr, shift, Pool::Origin::kGiven);
}

void GpuBackend::Lift(Buffer& out, int item, const std::vector<std::int64_t>& coefficients) {
  const Size words = out.shape.words;
  const bool may_be_short = words * words <= 4 * degree();
  const Size spacing = SpacingOf(coefficients, coefficients.size() / (may_be_short ? words : 1));
  const auto given = std::make_shared<Words>(coefficients.size() / spacing);
  for (Size i = 0; i < given->size(); i++) (*given)[i] = coefficients[i * spacing];
  Block staged(pool_, given->size());
  pool_.Place({}, {&staged});
  stream_.Upload(staged.address(), given);
  const View integers{&staged, 0, given->size(), 1};
  if (!may_be_short || given->size() > words) return Reduce(out, item, integers);

  const Limbs limbs = LimbsOf(out.shape);
  const View result{BlockOf(out), item * AllPolys(out).stride, 0, 1};
  pool_.Place({&staged, limbs.list.block}, {result.block}, Pool::Origin::kGiven);
  const NttTask task{integers.rows(), result.rows(), limbs.list.address(), ShiftOf(out.shape), 0, 0, {}};
  const Grid grid{(words - 1) / group_ + 1, 1, limbs.count};
  stream_.Launch(Kernel::kEvaluateShort, WordsOf(task), grid, (1 + limbs.count) * words);
}

}  // namespace ciphermax::gpu
