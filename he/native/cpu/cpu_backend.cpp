// Storage and the element-wise operations.
#include "cpu_backend.hpp"

#include <algorithm>

#include "key_reader.hpp"

namespace ciphermax {

namespace {

// For the digits of the operation that fills a new buffer.
constexpr std::size_t kSpareLimbs = 63;
struct Summing : SpanTask {
  explicit Summing(const Field& field) : program(field) {}
  void Expect(Words span, Expected& expected) const override { program.Expect(span, expected); }
  void Run(Words span, Fetcher& /*fetcher*/) override { program.Run(span); }
  TileProgram program;
};

}  // namespace

CpuBackend::CpuBackend(RingSpec spec, const std::string& path, int threads)
    : Backend(std::move(spec)), cpu_(ring(), path, threads) {}

std::unique_ptr<Buffer> CpuBackend::Allocate(Shape shape) {
  auto buffer = std::make_unique<CpuBuffer>(shape);
  const std::size_t count = shape.limb_count();
  const bool full = shape.words == ring().degree();
  if (full) cpu_.pool.Prepare(count + kSpareLimbs, cpu_.threads);
  buffer->full_limbs = cpu_.pool.Take(full ? count : 0);
  if (!full) buffer->short_limbs.reset(new u64[count * shape.words]);
  for (std::size_t i = 0; i < count; i++) {
    buffer->limbs.push_back(full ? buffer->full_limbs[i].get() : &buffer->short_limbs[i * shape.words]);
  }
  return buffer;
}

void CpuBackend::Write(Buffer& buffer, std::size_t limb, const u64* words) {
  std::copy_n(words, buffer.shape.words, static_cast<CpuBuffer&>(buffer).limbs[limb]);
}

bool CpuBackend::PacksKeys() const { return cpu_.make_key_tile != nullptr || OpenSsl::Find() != nullptr; }

std::unique_ptr<Buffer> CpuBackend::PackKey(Shape shape, StoredKey&& stored) {
  return std::make_unique<PackedKey>(shape, std::move(stored), cpu_);
}

void CpuBackend::Read(const Buffer& buffer, std::size_t limb, u64* words) {
  std::copy_n(static_cast<const CpuBuffer&>(buffer).limbs[limb], buffer.shape.words, words);
}

void CpuBackend::Lift(Buffer& out, int item, const std::vector<std::int64_t>& coefficients) {
  // Each coefficient plus 2^63 is cut into two 32-bit halves, which any kernel can reduce, in constant time.
  const std::size_t size = std::max<std::size_t>(coefficients.size(), kShortestNtt), words = out.shape.words;
  const std::size_t gap = size / coefficients.size(), run = size / words;
  const LimbPool::Limb low = cpu_.pool.Take(), high = cpu_.pool.Take();
  std::fill_n(low.get(), gap > 1 ? size : 0, 0);
  std::fill_n(high.get(), gap > 1 ? size : 0, u64{1} << 31);
  for (std::size_t i = 0; i < coefficients.size(); i++) {
    const u64 biased = static_cast<u64>(coefficients[i]) ^ u64 { 1 } << 63;
    low[i * gap] = biased & 0xffffffffU;
    high[i * gap] = biased >> 32;
  }
  cpu_.threads.For(out.shape.width(), [&](int position) {
    const int prime = out.shape.PrimeAt(position, ring());
    const Field& field = cpu_.FieldOf(prime);
    const u64 two32 = (u64{1} << 32) % field.q(), bias = NegMod((u64{1} << 63) % field.q(), field.q());
    const LimbPool::Limb scratch = cpu_.pool.Take();
    u64 *limb = cpu_.LimbOf(out, item, 0, prime), *whole = run == 1 ? limb : scratch.get();
    Terms terms;
    terms.Add(low.get());
    terms.Add(high.get(), two32);
    terms.constant = bias;
    TileProgram program(field);
    program.Write(whole, std::move(terms));
    program.DrainAndRun(static_cast<int>(size));
    field.ShortForwardNtt(whole, static_cast<int>(size));
    for (std::size_t i = 0; run > 1 && i < words; i++) limb[i] = scratch[i * run];
  });
}

void CpuBackend::InverseNtt(Buffer& out, const Buffer& in) {
  const Shape& shape = out.shape;
  cpu_.threads.For(static_cast<int>(shape.limb_count()), [&](int task) {
    const int prime = shape.PrimeAt(task % shape.width(), ring());
    const int poly = task / shape.width() % shape.polys, item = task / shape.width() / shape.polys;
    u64 *to = cpu_.LimbOf(out, item, poly, prime), *from = cpu_.LimbOf(in, item, poly, prime);
    Expected expected;
    for (int row = cpu_.row_words(); row < shape.words; row += cpu_.row_words()) {
      for (const u64* limb : {from, to}) expected.Add(limb, {row, row + cpu_.row_words()});
    }
    Fetcher fetcher = expected.Start();
    cpu_.FieldOf(prime).InverseNtt(to, from, fetcher);
  });
}

void CpuBackend::SumProducts(Buffer& out, const ProductSum& sum) {
  const Shape& shape = out.shape;
  const int width = shape.width();
  const auto make = [&](int task) {
    const int position = task % width, prime = shape.PrimeAt(position, ring()), item = task / width;
    auto summing = std::make_shared<Summing>(cpu_.FieldOf(prime));
    for (int poly = 0; poly < shape.polys; poly++) {
      summing->program.Write(cpu_.LimbOf(out, item, poly, prime), cpu_.TermsOf(sum, shape, item, poly, position));
    }
    return summing;
  };
  cpu_.ForSpans(shape.count * width, make(0)->program.SpanWords(cpu_.row_words()), make);
}

Counters CpuBackend::Finish() {
  return {{"bytesInUse", cpu_.pool.bytes_in_use()}, {"peakBytes", cpu_.pool.peak_bytes()}};
}

}  // namespace ciphermax
