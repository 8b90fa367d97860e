// Products with weights that are too many to keep encoded. A batch of diagonals goes from weights to coefficients, and
// then prime by prime through its NTTs into the products, so that no plaintext ever lies whole in memory.
#include <algorithm>
#include <array>
#include <cmath>

#include "../slot_twiddles.hpp"
#include "cpu_backend.hpp"

namespace ciphermax {
namespace {

// A batch has the words of so many limbs. More would leave the last cache, and fewer would read the operands more
// often.
constexpr int kBatchLimbs = 8;

// The slots over which a table's index stays the same, as it does for rows that lie side by side in the lowest slots.
u32 RunOf(const Borrowed<std::int32_t>& table) {
  u32 changes = 0;
  for (u32 i = 1; i < table.count; i++) changes |= table.data[i] != table.data[i - 1] ? i : 0;
  return changes & -changes;
}

template <class Value>
void GatherSlots(double* slots, u32 count, const WeightSource& source, const Borrowed<Value> values, u32 rotation,
                 u32 offset, u32 run) {
  const auto [inputs, input_count] = source.inputs;
  const auto [outputs, output_count] = source.outputs;
  const double* gains = source.gains.data;
  const u32 width = source.width, rows = values.count / width, row_bits = source.row_bits, period = source.period;
  const auto value_at = [&, inputs = inputs, outputs = outputs, last_input = input_count - 1,
                         last_output = output_count - 1](u32 slot) -> double {
    const u32 own = (slot + rotation) & (period - 1), other = own + offset;
    const u32 input = inputs[other & last_input], output = outputs[own & last_output];
    if (input >= width || output >= rows || ((own ^ other) & row_bits) != 0) return 0;
    const double value = values.data[std::size_t{output} * width + input];
    return gains != nullptr ? value * gains[input] : value;
  };
  if (run < 8) {
    for (u32 slot = 0; slot < count; slot++) slots[slot] = value_at(slot);
    return;
  }
  for (u32 slot = 0; slot < count; slot += run) {
    const double value = value_at(slot);
    for (double *at = slots + slot, *end = at + run; at != end; at += 8) std::fill_n(at, 8, value);
  }
}

// Equal pieces of the pool's limbs. A cache line lies between them, or the same word of each would fall in one set.
class Pieces {
 public:
  Pieces(CpuRing& ring, int count, int words)
      : stride_(words + 8),
        each_(std::max(1, ring.spec.degree() / stride_)),
        limbs_(ring.pool.Take((count + each_ - 1) / each_)) {}

  u64* Words(int index) const { return limbs_[index / each_].get() + static_cast<long>(index % each_) * stride_; }
  double* Doubles(int index) const { return reinterpret_cast<double*>(Words(index)); }

 private:
  const int stride_, each_;
  const std::vector<LimbPool::Limb> limbs_;
};

struct Batch {
  Pieces coefficients;
  // For each term, whether all its coefficients are below every prime.
  std::vector<char> small;
  int first = 0, count = 0;
};

class Weigher {
 public:
  Weigher(CpuRing& ring, const Weighing& request)
      : ring_(ring), request_(request), shape_(request.outs[0]->shape), first_terms_(request.outs.size(), -1) {
    for (const WeightSource& source : request.sources) {
      terms_ = std::max(terms_, 2 * static_cast<int>(source.period));
      runs_.push_back(RunOf(source.inputs) | RunOf(source.outputs) | source.period);
    }
    words_ = 8 * terms_ <= shape_.words ? terms_ : shape_.words;
    for (int i = static_cast<int>(request.terms.size()) - 1; i >= 0; i--) first_terms_[request.terms[i].out] = i;
    for (int prime = 0; prime < shape_.limbs; prime++) {
      limit_ = std::min(limit_, static_cast<double>(ring.FieldOf(prime).q() - 1));
    }
  }

  // The next batch is embedded beside the products of this one, which fills the time that an odd prime would leave.
  void Run() {
    const int total = static_cast<int>(request_.terms.size());
    const int size = std::min(total, kBatchLimbs * shape_.words / words_);
    const auto batch = [&] { return Batch{Pieces(ring_, size, terms_), std::vector<char>(size)}; };
    std::array<Batch, 2> batches{batch(), batch()};
    for (int turn = 0; turn * size < total + size; turn++) {
      const Batch& ready = batches[(turn + 1) % 2];
      Batch& next = batches[turn % 2];
      next.first = turn * size;
      next.count = std::clamp(total - next.first, 0, size);
      const int primes = turn > 0 ? shape_.limbs : 0;
      ring_.threads.For(primes + next.count,
                        [&](int task) { task < primes ? Multiply(ready, task) : Embed(next, task - primes); });
    }
  }

 private:
  void Embed(Batch& batch, int index) const {
    const WeighedTerm& term = request_.terms[batch.first + index];
    const WeightSource& source = request_.sources[term.source];
    const LimbPool::Limb scratch = ring_.pool.Take();
    double* slots = reinterpret_cast<double*>(scratch.get());
    const int count = terms_ / 2;
    const auto gather = [&](double* part, u32 offset) {
      const u32 bits = runs_[term.source] | term.rotation | offset, run = bits & -bits;
      if (source.floats.data != nullptr)
        return GatherSlots(part, count, source, source.floats, term.rotation, offset, run);
      GatherSlots(part, count, source, source.doubles, term.rotation, offset, run);
    };
    gather(slots, term.real);
    if (term.imaginary) {
      gather(slots + count, *term.imaginary);
    } else {
      std::fill_n(slots + count, count, 0);
    }
    const Embedding embedding{twiddles_.cos.data(), twiddles_.sin.data(), source.scale, limit_};
    const Kernels& kernels = ring_.FieldOf(0).kernels();
    batch.small[index] = static_cast<char>(kernels.embed(batch.coefficients.Doubles(index), slots, count, embedding));
  }

  void Encode(u64* limb, const double* coefficients, bool small, const Field& field, Fetcher& fetcher) const {
    if (small) field.kernels().reduce(limb, coefficients, terms_, field.q());
    const auto q = static_cast<std::int64_t>(field.q());
    for (int i = 0; !small && i < terms_; i++) {
      const bool fits = std::fabs(coefficients[i]) < 0x1p62;
      if (!fits) throw std::invalid_argument("Invalid call to the addon: a coefficient is too large.");
      const std::int64_t rest = std::llrint(coefficients[i]) % q;
      limb[i] = rest < 0 ? rest + q : rest;
    }
    if (terms_ == shape_.words) return field.ForwardNtt(limb, fetcher);
    field.ShortForwardNtt(limb, terms_);
    // The products take no run shorter than 8 words.
    if (words_ == 2 * terms_) Repeat<2>(limb);
    if (words_ == 4 * terms_) Repeat<4>(limb);
  }

  template <int kTimes>
  void Repeat(u64* limb) const {
    for (long i = terms_ - 1; i >= 0; i--) std::fill_n(limb + kTimes * i, kTimes, u64{limb[i]});
  }

  void Multiply(const Batch& batch, int prime) const {
    const Field& field = ring_.FieldOf(prime);
    const Pieces plaintexts(ring_, batch.count, words_);
    std::map<int, std::vector<int>> by_out;
    for (int i = 0; i < batch.count; i++) by_out[request_.terms[batch.first + i].out].push_back(i);
    const int shift = BitLength(shape_.words) - BitLength(words_);
    TileProgram program(field);
    for (int part = 0; part < shape_.count * shape_.polys; part++) {
      const auto limb_of = [&](const Buffer* buffer) {
        return ring_.LimbOf(*buffer, part / shape_.polys, part % shape_.polys, prime);
      };
      for (const auto& [out, indices] : by_out) {
        Terms terms;
        if (first_terms_[out] < batch.first) terms.Add(limb_of(request_.outs[out]));
        for (const int i : indices) {
          terms.Add(limb_of(request_.inputs[request_.terms[batch.first + i].input]), plaintexts.Words(i), shift);
        }
        program.Write(limb_of(request_.outs[out]), std::move(terms));
      }
    }
    // The NTTs bring the operands as far as the last cache.
    Expected expected(kBatchLimbs * 2 * shape_.words);
    program.Expect({0, shape_.words}, expected);
    Fetcher fetcher = expected.Start();
    for (int i = 0; i < batch.count; i++) {
      Encode(plaintexts.Words(i), batch.coefficients.Doubles(i), batch.small[i] != 0, field, fetcher);
    }
    program.DrainAndRun(shape_.words);
  }

  CpuRing& ring_;
  const Weighing& request_;
  const Shape& shape_;
  const SlotTwiddles& twiddles_ = SlotTwiddles::Shared();
  // Of a plaintext: the terms of its polynomial, and the words of a limb as the products read it.
  int terms_ = kShortestNtt, words_;
  double limit_ = 0x1p50;
  // For each source, a number whose lowest set bit is its run.
  std::vector<u32> runs_;
  std::vector<int> first_terms_;
};

}  // namespace

void CpuBackend::Weigh(const Weighing& request) { Weigher(cpu_, request).Run(); }

}  // namespace ciphermax
