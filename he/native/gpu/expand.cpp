// Launches the expansion of a seed. The host works out AES's table and round keys (FIPS 197), and the card the rest.
#include "gpu_backend.hpp"

namespace ciphermax::gpu {
namespace {

using Box = std::array<u32, 256>;

// Times x, in the field of AES.
u32 Doubled(u32 byte) { return byte << 1 ^ (byte >> 7) * 0x11b; }

// The inverse in that field, and then an affine map. The powers of 3 are all its units.
Box MakeBox() {
  Box powers{1}, box{0x63};
  for (Size i = 1; i < powers.size(); i++) powers[i] = powers[i - 1] ^ Doubled(powers[i - 1]);
  for (Size i = 0; i < 255; i++) {
    const u32 inverse = powers[255 - i], sum = inverse ^ inverse << 1 ^ inverse << 2 ^ inverse << 3 ^ inverse << 4;
    box[powers[i]] = (sum ^ sum >> 8 ^ 0x63) & 0xff;
  }
  return box;
}

ExpandTask TaskOf(const std::uint8_t* seed) {
  static const Box box = MakeBox();
  const auto substituted = [](u32 x) {
    return box[x >> 24] << 24 | box[x >> 16 & 255] << 16 | box[x >> 8 & 255] << 8 | box[x & 255];
  };
  ExpandTask task{};
  for (Size i = 0; i < box.size(); i++) {
    const u32 once = box[i], twice = Doubled(once);
    task.round_table[i] = twice << 24 | once << 16 | once << 8 | (once ^ twice);
  }
  for (Size i = 0; i < Card::kSeedBytes; i++) task.round_keys[i / 4] = task.round_keys[i / 4] << 8 | seed[i];
  for (Size i = 8; i < std::size(task.round_keys); i++) {
    auto word = static_cast<u32>(task.round_keys[i - 1]);
    if (i % 8 == 0) word = substituted(word << 8 | word >> 24) ^ 1U << (23 + i / 8);
    if (i % 8 == 4) word = substituted(word);
    task.round_keys[i] = task.round_keys[i - 8] ^ word;
  }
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
