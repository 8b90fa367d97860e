// Storage, the tables, and the element-wise sum.
#include "gpu_backend.hpp"

#include <set>

namespace ciphermax::gpu {
namespace {

Words MakeTable(const RingSpec& ring, bool doubles) {
  Words table;
  for (const u64 q : ring.primes) Append(table, Modulus{q, InverseModTwo64(q), MultiplierOf(TimesTwo64(1, q), q)});
  for (const u64 q : ring.primes) {
    for (const u64 power : RootPowers(ring, SmallestRoot(q, ring.degree()), q)) {
      Append(table, TwiddleOf(power, q, doubles));
    }
  }
  return table;
}

}  // namespace

GpuBackend::GpuBackend(RingSpec spec, std::unique_ptr<Driver> driver, const Settings& settings)
    : Backend(std::move(spec)),
      group_(settings.group),
      tile_(settings.tile),
      stream_(std::move(driver), MakeTable(ring(), settings.doubles)),
      pool_(stream_, settings.slab_words, settings.slabs),
      constants_(pool_, stream_) {}

std::unique_ptr<Buffer> GpuBackend::Allocate(Shape shape) { return std::make_unique<DeviceBuffer>(shape, pool_); }

void GpuBackend::Write(Buffer& buffer, Size limb, const u64* words) {
  const Size count = buffer.shape.words;
  pool_.Place({}, {BlockOf(buffer)}, Pool::Origin::kGiven);
  stream_.Upload(BlockOf(buffer)->address() + limb * count, std::make_shared<const Words>(words, words + count));
}

void GpuBackend::Read(const Buffer& buffer, Size limb, u64* words) {
  const Size count = buffer.shape.words;
  pool_.Place({BlockOf(buffer)});
  stream_.Download(BlockOf(buffer)->address() + limb * count, count, words);
}

GpuBackend::View GpuBackend::AllPolys(const Buffer& buffer) {
  const Shape& shape = buffer.shape;
  return {BlockOf(buffer), 0, Size{1} * shape.width() * shape.words, Size{1} * shape.count * shape.polys};
}

GpuBackend::View GpuBackend::LastPolys(const Buffer& buffer) {
  const Size poly = AllPolys(buffer).stride, polys = buffer.shape.polys;
  return {BlockOf(buffer), (polys - 1) * poly, polys * poly, static_cast<Size>(buffer.shape.count)};
}

Operand GpuBackend::OperandOf(const Buffer* buffer) const {
  if (buffer == nullptr) return {};
  const Shape& shape = buffer->shape;
  const u64 poly = AllPolys(*buffer).stride, polys = shape.polys, limbs = shape.limbs;
  const u64 gap = ring().size() - shape.width();
  return {BlockOf(*buffer)->address(), shape.count == 1 ? 0 : polys * poly, poly, polys, limbs, gap, ShiftOf(shape)};
}

void GpuBackend::SumProducts(Buffer& out, const ProductSum& sum) { LaunchSum(out, sum, nullptr); }

void GpuBackend::LaunchSum(Buffer& out, const ProductSum& sum, const Begun* begun) {
  std::vector<const Buffer*> operands;
  for (const auto& [a, b] : sum.products) operands.insert(operands.end(), {a, b});
  operands.insert(operands.end(), sum.terms.begin(), sum.terms.end());
  Blocks blocks;
  for (const Buffer* operand : operands) blocks.push_back(BlockOf(*operand));
  pool_.Place(blocks, {BlockOf(out), begun != nullptr ? begun->view.block : BlockOf(out)});

  const u64 folded = sum.count / out.shape.count, width = out.shape.width();
  SumTask head{OperandOf(&out), folded, sum.products.size(), sum.terms.size(), 0, width, {}};
  Size moved = 0;
  if (begun != nullptr) {
    head.first_poly = begun->first_poly;
    head.first_limb = begun->first_limb;
    head.begun = begun->view.rows();
    moved = begun->view.count * begun->view.stride;
  }
  Words task;
  Append(task, head);
  for (const Buffer* operand : operands) Append(task, OperandOf(operand));
  task.insert(task.end(), sum.scalars.begin(), sum.scalars.end());

  operands.push_back(&out);
  for (const Buffer* operand : std::set<const Buffer*>(operands.begin(), operands.end())) {
    moved += AllPolys(*operand).count * operand->shape.words * width;
  }
  stream_.Launch(Kernel::kSumProducts, task, TileGrid(AllPolys(out).count, width), moved);
}

Counters GpuBackend::Finish() {
  Counters counters = stream_.Finish();
  counters.emplace_back("bytesInUse", stream_.own_bytes() + pool_.bytes_in_use());
  counters.emplace_back("refusedSlabs", pool_.refusals());
  // Slabs go back to the driver only when the device closes.
  counters.emplace_back("peakBytes", stream_.own_bytes() + pool_.bytes_held());
  return counters;
}

}  // namespace ciphermax::gpu
