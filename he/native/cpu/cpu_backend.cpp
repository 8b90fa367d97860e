// Storage and the element-wise operations.
#include "cpu_backend.hpp"

#include <algorithm>

namespace ciphermax {

CpuBackend::CpuBackend(RingSpec spec, const std::string& path, int threads)
    : Backend(std::move(spec)), pool_(ring().degree()), threads_(threads), fields_(ring().size()) {
  threads_.For(ring().size(), [&](int i) { fields_[i].emplace(ring(), ring().primes[i], path, pool_); });
}

std::unique_ptr<Buffer> CpuBackend::Allocate(Shape shape) {
  auto buffer = std::make_unique<CpuBuffer>(shape);
  const std::size_t count = shape.limb_count();
  const bool full = shape.words == ring().degree();
  buffer->full_limbs = pool_.Take(full ? count : 0);
  buffer->short_limbs.resize(full ? 0 : count * shape.words);
  for (std::size_t i = 0; i < count; i++) {
    buffer->limbs.push_back(full ? buffer->full_limbs[i].get() : &buffer->short_limbs[i * shape.words]);
  }
  return buffer;
}

void CpuBackend::Write(Buffer& buffer, std::size_t limb, const u64* words) {
  std::copy_n(words, buffer.shape.words, static_cast<CpuBuffer&>(buffer).limbs[limb]);
}

void CpuBackend::Read(const Buffer& buffer, std::size_t limb, u64* words) {
  std::copy_n(static_cast<const CpuBuffer&>(buffer).limbs[limb], buffer.shape.words, words);
}

void CpuBackend::Lift(Buffer& out, int item, const std::int64_t* coefficients) {
  // Each coefficient plus 2^63 is cut into two 32-bit halves, which any kernel can reduce, in constant time.
  const int degree = ring().degree(), run = degree / out.shape.words;
  const LimbPool::Limb low = pool_.Take(), high = pool_.Take();
  for (int i = 0; i < degree; i++) {
    const u64 biased = static_cast<u64>(coefficients[i]) ^ u64 { 1 } << 63;
    low[i] = biased & 0xffffffffU;
    high[i] = biased >> 32;
  }
  threads_.For(out.shape.width(), [&](int position) {
    const int prime = out.shape.PrimeAt(position, ring());
    const Field& field = FieldOf(prime);
    const u64 two32 = (u64{1} << 32) % field.q(), bias = NegMod((u64{1} << 63) % field.q(), field.q());
    const LimbPool::Limb scratch = pool_.Take();
    DotBuilder dot;
    for (int start = 0; start < degree; start += kTile) {
      dot.AddScaled(&low[start], 1);
      dot.AddScaled(&high[start], two32);
      field.Sum(&scratch[start], dot, bias);
    }
    u64* limb = LimbOf(out, item, 0, prime);
    field.ForwardNtt(run == 1 ? limb : scratch.get(), scratch.get());
    for (std::size_t i = 0; run > 1 && i < static_cast<std::size_t>(out.shape.words); i++) limb[i] = scratch[i * run];
  });
}

void CpuBackend::InverseNtt(Buffer& out, const Buffer& in) {
  const Shape& shape = out.shape;
  threads_.For(static_cast<int>(shape.limb_count()), [&](int task) {
    const int prime = shape.PrimeAt(task % shape.width(), ring());
    const int poly = task / shape.width() % shape.polys, item = task / shape.width() / shape.polys;
    FieldOf(prime).InverseNtt(LimbOf(out, item, poly, prime), LimbOf(in, item, poly, prime), 1);
  });
}

void CpuBackend::AddProduct(DotBuilder& dot, const u64* tile, const u64* limb, int words, int start) const {
  const int shift = ring().log_degree + 1 - BitLength(words);
  if (shift == 0) return dot.Add(tile, limb + start);
  dot.AddRuns(tile, limb + (start >> shift), shift);
}

void CpuBackend::SumProducts(Buffer& out, const ProductSum& sum) {
  const Shape& shape = out.shape;
  const int width = shape.width(), folded = sum.count / shape.count;
  // Each limb is two tasks, so that an odd number of limbs leaves no thread idle for long.
  const int half = ring().degree() / 2;
  threads_.For(shape.count * width * 2, [&](int task) {
    const int position = task / 2 % width, prime = shape.PrimeAt(position, ring()), out_item = task / 2 / width;
    DotBuilder dot;
    const auto gather = [&](int item, int poly, int start) {
      for (const auto& [a, b] : sum.products) {
        for (int i = std::max(0, poly + 1 - b->shape.polys); i <= std::min(poly, a->shape.polys - 1); i++) {
          AddProduct(dot, LimbOf(*a, item, i, prime) + start, LimbOf(*b, item, poly - i, prime), b->shape.words, start);
        }
      }
      for (std::size_t t = 0; t < sum.terms.size(); t++) {
        if (poly >= sum.terms[t]->shape.polys) continue;
        dot.AddScaled(LimbOf(*sum.terms[t], item, poly, prime) + start, sum.scalars[t * width + position]);
      }
    };
    const u64 constant = sum.scalars[sum.terms.size() * width + position];
    for (int start = task % 2 * half, end = start + half; start < end; start += kTile) {
      for (int poly = 0; poly < shape.polys; poly++) {
        for (int i = 0; i < folded; i++) gather(out_item + i, poly, start);
        FieldOf(prime).Sum(LimbOf(out, out_item, poly, prime) + start, dot, poly == 0 ? constant : 0);
      }
    }
  });
}

Counters CpuBackend::Finish() { return {{"bytesInUse", pool_.bytes_in_use()}, {"peakBytes", pool_.peak_bytes()}}; }

}  // namespace ciphermax
