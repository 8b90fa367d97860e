// A sum of products, its relinearization and its rescaling: seven launches, or four without a key. The kernel that
// makes a limb also begins its inverse NTT.
#include "gpu_backend.hpp"

namespace ciphermax::gpu {

void GpuBackend::Rescale(Buffer& out, const ProductSum& sum, const Buffer* key) {
  const int kept = out.shape.limbs;
  const Shape shape{out.shape.count, 2, kept + 1, key != nullptr ? key->shape.special : 0, out.shape.words};
  const BasisChange& division = BasisChangeOf({DivisionOf(shape.limbs, shape.special, kept, ring())}, shape);
  const View result = AllPolys(out);
  const Scratch dropped(pool_, result.count, division.sources.count, degree());
  DeviceBuffer dividend({shape.count, 2, key != nullptr ? kept : shape.limbs, 0, shape.words}, pool_);
  const View addend = AllPolys(dividend);
  if (key != nullptr) {
    Relinearize(addend, dropped.view, sum, shape, *key);
  } else {
    const Begun last_limb{dropped.view, 0, static_cast<Size>(kept)};
    LaunchSum(dividend, sum, &last_limb);
  }
  ConvertBegun(result, dropped.view, division);
  EndForward(result, result, division.targets, &addend);
}

// The sum as a ciphertext of the shape `switched`, in the two parts that RelinearizeTask names.
void GpuBackend::Relinearize(const View& kept, const View& begun, const ProductSum& sum, const Shape& switched,
                             const Buffer& key) {
  const Size items = switched.count, size = key.shape.digit_size();
  DeviceBuffer pending({switched.count, 3, switched.limbs, 0, switched.words}, pool_);
  const std::vector<ConversionName> names = DigitConversions(switched, key.shape.digit_size(), ring());
  const BasisChange& change = BasisChangeOf(names, pending.shape);
  const Scratch digits(pool_, items, change.targets.count, degree());
  {
    const Scratch last(pool_, items, switched.limbs, degree());
    const Begun last_poly{last.view, 2, 0};
    LaunchSum(pending, sum, &last_poly);
    ConvertBegun(digits.view, last.view, change);
  }
  pool_.Place({&pending.block, BlockOf(key), digits.view.block}, {kept.block, begun.block});
  const RelinearizeTask task{OperandOf(&pending), OperandOf(&key), digits.view.rows(), size, kept.rows(), begun.rows()};
  const Size width = switched.width();
  const Size limbs =
      items * (pending.shape.width() * Size{3} + change.targets.count + 2 * width) + names.size() * 2 * width;
  stream_.Launch(Kernel::kRelinearize, WordsOf(task), TileGrid(items, width), limbs * degree());
}

}  // namespace ciphermax::gpu
