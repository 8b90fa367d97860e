// Hybrid key switching. After the digits are converted, each limb goes through its NTTs, automorphisms, key products
// and weights tile by tile, so that only keys come from memory and only results go back.
#include <algorithm>

#include "cpu_backend.hpp"

namespace ciphermax {

// The work of one request at one prime.
class CpuBackend::LimbSwitch {
 public:
  LimbSwitch(const CpuBackend& backend, const KeySwitch& request, const std::vector<const u32*>& sources, int item,
             int prime, std::vector<const u64*> digits, u64 special_modulus)
      : backend_(backend),
        request_(request),
        sources_(sources),
        field_(backend.FieldOf(prime)),
        item_(item),
        prime_(prime),
        digits_(std::move(digits)),
        // An input modulo Q is scaled by P, which is zero at the special primes.
        passing_factor_(request.input->shape.special > 0 ? 1 : special_modulus),
        tiles_(request.steps.size() * (digits_.size() + 4)) {}

  void Run(const std::vector<Buffer*>& outs) {
    for (int start = 0; start < backend_.ring().degree(); start += kTile) {
      next_tile_ = 0;
      if (request_.weights.empty()) {
        SumSteps(*outs[0], start);
      } else {
        WeighSteps(outs, start);
      }
    }
  }

 private:
  struct alignas(64) Tile {
    u64 words[kTile];
  };

  u64* NewTile() { return tiles_[next_tile_++].words; }
  u64* Limb(const Buffer& buffer, int poly) const { return backend_.LimbOf(buffer, item_, poly, prime_); }

  const u64* Permuted(const u64* limb, std::size_t step, int start) {
    if (sources_[step] == nullptr) return limb + start;
    u64* tile = NewTile();
    field_.kernels().permute(tile, limb, sources_[step] + start);
    return tile;
  }

  // Adds a step's terms to the sums for the two polynomials of the result.
  void AddStep(std::size_t step, int start) {
    const Buffer* key = request_.steps[step].key;
    const int passing = request_.input->shape.polys - (key != nullptr ? 1 : 0);
    for (int poly = 0; poly < passing && passing_factor_ != 0; poly++) {
      dots_[poly].AddScaled(Permuted(Limb(*request_.input, poly), step, start), passing_factor_);
    }
    for (std::size_t digit = 0; key != nullptr && digit < digits_.size(); digit++) {
      const u64* tile = Permuted(digits_[digit], step, start);
      for (int poly = 0; poly < 2; poly++) {
        dots_[poly].Add(tile, backend_.LimbOf(*key, static_cast<int>(digit), poly, prime_) + start);
      }
    }
  }

  void SumSteps(Buffer& out, int start) {
    for (std::size_t step = 0; step < request_.steps.size(); step++) AddStep(step, start);
    for (int poly = 0; poly < 2; poly++) {
      if (request_.addend != nullptr) dots_[poly].AddScaled(Limb(*request_.addend, poly) + start, 1);
      field_.Sum(Limb(out, poly) + start, dots_[poly]);
    }
  }

  void WeighSteps(const std::vector<Buffer*>& outs, int start) {
    const std::size_t steps = request_.steps.size();
    next_tile_ = 2 * steps;
    for (std::size_t step = 0; step < steps; step++, next_tile_ = 2 * steps) {
      AddStep(step, start);
      for (int poly = 0; poly < 2; poly++) field_.Sum(tiles_[poly * steps + step].words, dots_[poly]);
    }
    for (int poly = 0; poly < 2; poly++) {
      for (std::size_t row = 0; row < outs.size(); row++) {
        for (std::size_t step = 0; step < steps; step++) {
          const Buffer* weight = request_.weights[row][step];
          if (weight == nullptr) continue;
          backend_.AddProduct(dots_[0], tiles_[poly * steps + step].words, Limb(*weight, 0), weight->shape.words,
                              start);
        }
        field_.Sum(Limb(*outs[row], poly) + start, dots_[0]);
      }
    }
  }

  const CpuBackend& backend_;
  const KeySwitch& request_;
  const std::vector<const u32*>& sources_;
  const Field& field_;
  const int item_, prime_;
  const std::vector<const u64*> digits_;
  const u64 passing_factor_;
  std::vector<Tile> tiles_;
  std::size_t next_tile_ = 0;
  DotBuilder dots_[2];
};

const u32* CpuBackend::SourcesOf(u32 galois) {
  if (galois == 1) return nullptr;
  std::vector<u32>& sources = automorphisms_[galois];
  if (sources.empty()) {
    sources = AutomorphismSources(ring(), galois);
    sources.push_back(0);  // The last tile looks ahead too.
  }
  return sources.data();
}

void CpuBackend::SwitchKeys(const std::vector<Buffer*>& outs, const KeySwitch& request) {
  const Shape& shape = outs[0]->shape;
  const Buffer& input = *request.input;
  const std::vector<int> special = PrimesOf(shape, shape.limbs, shape.width(), ring());
  std::vector<const u32*> sources;
  sources.reserve(request.steps.size());
  for (const SwitchStep& step : request.steps) sources.push_back(SourcesOf(step.galois));
  const Buffer* key = request.steps.back().key;

  for (int item = 0; item < shape.count; item++) {
    std::unique_ptr<Buffer> divided;
    if (input.shape.special > 0) {
      divided = Allocate({1, 1, shape.limbs, 0, shape.words});
      DivideItem(*divided, 0, input, item, input.shape.polys - 1, shape.limbs);
    }
    const Buffer& switched = divided ? *divided : input;

    std::vector<Converting> digits;
    Limbs converted;
    for (int first = 0; first < shape.limbs; first += shape.special) {
      const int end = std::min(first + shape.special, shape.limbs);
      std::vector<int> others = PrimesOf(shape, 0, shape.width(), ring());
      others.erase(others.begin() + first, others.begin() + end);
      const PreparedConversion& conversion = ConversionOf(PrimesOf(shape, first, end, ring()), others, false);
      Converting& digit = digits.emplace_back(Prepare(conversion, switched, item, switched.shape.polys - 1));
      while (digit.targets.size() < others.size()) digit.targets.push_back(converted.emplace_back(pool_.Take()).get());
    }
    Convert(digits);

    // The special primes come first: they have one more NTT each, and long tasks are best started early.
    threads_.For(shape.width(), [&](int task) {
      const int position = shape.width() - 1 - task, prime = shape.PrimeAt(position, ring());
      std::vector<const u64*> limbs;
      // The NTTs fetch one key's limbs ahead.
      std::vector<const u64*> ahead;
      for (int i = 0; key != nullptr && i < 2 * static_cast<int>(digits.size()); i++) {
        ahead.push_back(LimbOf(*key, i / 2, i % 2, prime));
      }
      for (const Converting& digit : digits) {
        const int offset = position - digit.conversion->sources[0], size = static_cast<int>(digit.sources.size());
        if (offset >= 0 && offset < size) {
          limbs.push_back(digit.sources[offset]);
          continue;
        }
        Upcoming upcoming{};
        const int share = position < shape.limbs ? Upcoming::kMost : 2;
        for (; upcoming.count < share && !ahead.empty(); ahead.pop_back())
          upcoming.limbs[upcoming.count++] = ahead.back();
        u64* limb = digit.targets[offset < 0 ? position : position - size];
        FieldOf(prime).ForwardNtt(limb, limb, upcoming);
        limbs.push_back(limb);
      }
      const u64 special_modulus = ProductMod(ring(), special, ring().primes[prime]);
      LimbSwitch(*this, request, sources, item, prime, std::move(limbs), special_modulus).Run(outs);
    });
  }
}

}  // namespace ciphermax
