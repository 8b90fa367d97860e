// Launches the expansion of a seed. The host works out AES's table and round keys, and the card the rest.
#include <algorithm>

#include "../aes.hpp"
#include "gpu_backend.hpp"

namespace ciphermax::gpu {
namespace {

ExpandTask TaskOf(const std::uint8_t* seed) {
  const aes::Box& box = aes::SubstitutionBox();
  ExpandTask task{};
  for (Size i = 0; i < box.size(); i++) {
    const u32 once = box[i], twice = aes::Doubled(once);
    task.round_table[i] = twice << 24 | once << 16 | once << 8 | (once ^ twice);
  }
  const aes::RoundKeys keys = aes::RoundKeysOf(seed);
  std::copy(keys.begin(), keys.end(), task.round_keys);
  return task;
}

}  // namespace

void GpuBackend::Expand(Buffer& out, const std::uint8_t* seed, const std::vector<UniformPoly>& polys) {
  const Shape& shape = out.shape;
  pool_.Place({}, {BlockOf(out)}, Pool::Origin::kGiven);
  Words task;
  Append(task, TaskOf(seed));
  for (const auto& [item, poly, stream] : polys) {
    for (int position = 0; position < shape.width(); position++) {
      const u64 address = BlockOf(out)->address() + shape.LimbIndex(item, poly, position) * degree();
      const u64 prime = shape.PrimeAt(position, ring());
      Append(task, UniformLimb{address, prime, stream, ~u64{0} >> (64 - BitLength(ring().primes[prime]))});
    }
  }
  const Size limbs = polys.size() * shape.width();
  stream_.Launch(Kernel::kExpandSeed, task, {limbs, 1, 1}, limbs * degree());
}

}  // namespace ciphermax::gpu
