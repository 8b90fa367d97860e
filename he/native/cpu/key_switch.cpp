// Hybrid key switching. After the digits are converted, each limb goes through its NTTs, automorphisms, key products
// and weights tile by tile, so that only keys come from memory and only results go back.
#include <array>

#include "cpu_backend.hpp"
#include "digits.hpp"

namespace ciphermax {
namespace {

// The program of one request at one prime.
class LimbSwitch {
 public:
  LimbSwitch(const CpuRing& ring, const KeySwitch& request, const std::vector<Permutation>& permutations, int item,
             int prime, bool passes, std::vector<const u64*> digits)
      : program(ring.FieldOf(prime)),
        ring_(ring),
        request_(request),
        permutations_(permutations),
        item_(item),
        prime_(prime),
        passes_(passes),
        digits_(std::move(digits)) {}

  void SumSteps(const Buffer& out) {
    std::array<Terms, 2> sums;
    for (std::size_t step = 0; step < request_.steps.size(); step++) AddStep(sums, step);
    for (int poly = 0; poly < 2; poly++) {
      if (request_.addend != nullptr) sums[poly].Add(WholeLimb(Limb(*request_.addend, poly)));
      program.Write(WholeLimb(Limb(out, poly)), std::move(sums[poly]));
    }
  }

  void WeighSteps(const std::vector<Buffer*>& outs) {
    std::array<std::vector<Stream>, 2> switched;
    for (std::size_t step = 0; step < request_.steps.size(); step++) {
      std::array<Terms, 2> sums;
      moved_in_use_ = 0;
      AddStep(sums, step);
      for (int poly = 0; poly < 2; poly++) {
        program.Write(switched[poly].emplace_back(program.NewTile()), std::move(sums[poly]));
      }
    }
    for (int poly = 0; poly < 2; poly++) {
      for (std::size_t row = 0; row < outs.size(); row++) {
        Terms terms;
        for (std::size_t step = 0; step < request_.steps.size(); step++) {
          const Buffer* weight = request_.weights[row][step];
          if (weight != nullptr) terms.Add(switched[poly][step], Limb(*weight, 0), ring_.ShiftOf(*weight));
        }
        program.Write(WholeLimb(Limb(*outs[row], poly)), std::move(terms));
      }
    }
  }

  TileProgram program;

 private:
  u64* Limb(const Buffer& buffer, int poly) const { return ring_.LimbOf(buffer, item_, poly, prime_); }

  Stream Moved(const u64* limb, std::size_t step) {
    if (request_.steps[step].galois == 1) return WholeLimb(limb);
    if (moved_in_use_ == moved_.size()) moved_.push_back(program.NewTile());
    program.Permute(moved_[moved_in_use_], limb, permutations_[step]);
    return moved_[moved_in_use_++];
  }

  // Adds a step's terms to the sums for the two polynomials of the result.
  void AddStep(std::array<Terms, 2>& sums, std::size_t step) {
    const Buffer &input = *request_.input, *key = request_.steps[step].key;
    for (int poly = 0; passes_ && poly < input.shape.polys - (key != nullptr ? 1 : 0); poly++) {
      sums[poly].Add(Moved(Limb(input, poly), step));
    }
    for (int digit = 0; key != nullptr && digit < static_cast<int>(digits_.size()); digit++) {
      const Stream tile = Moved(digits_[digit], step);
      for (int poly = 0; poly < 2; poly++) sums[poly].Add(tile, WholeLimb(ring_.LimbOf(*key, digit, poly, prime_)));
    }
  }

  const CpuRing& ring_;
  const KeySwitch& request_;
  const std::vector<Permutation>& permutations_;
  const int item_, prime_;
  const bool passes_;
  const std::vector<const u64*> digits_;
  std::vector<Stream> moved_;
  std::size_t moved_in_use_ = 0;
};

}  // namespace

void CpuBackend::SwitchKeys(const std::vector<Buffer*>& outs, const KeySwitch& request) {
  const Shape& shape = outs[0]->shape;
  const Buffer &input = *request.input, *key = request.AnyKey();
  const int last = input.shape.polys - 1;
  std::vector<Permutation> permutations;
  permutations.reserve(request.steps.size());
  for (const SwitchStep& step : request.steps) permutations.push_back(cpu_.PermutationOf(step.galois));

  for (int item = 0; item < shape.count; item++) {
    Digits digits(cpu_, shape, key);
    std::unique_ptr<Buffer> divided;
    if (key != nullptr && input.shape.special > 0) {
      divided = Allocate({1, 1, shape.limbs, 0, shape.words});
      DivideItem(*divided, 0, input, item, last, shape.limbs,
                 [&](int prime, const u64* limb) { digits.Enter(prime, limb); });
    } else if (key != nullptr) {
      cpu_.threads.For(shape.limbs, [&](int prime) { digits.Enter(prime, cpu_.LimbOf(input, item, last, prime)); });
    }
    digits.Convert();

    // The special primes come first: they have one more NTT each, and long tasks are best started early.
    cpu_.threads.For(shape.width(), [&](int task) {
      const int position = shape.width() - 1 - task, prime = shape.PrimeAt(position, ring());
      const Digits::AtPrime here = digits.Take(position);
      std::vector<const u64*> limbs;
      limbs.reserve(here.limbs.size());
      for (const LimbPool::Limb& limb : here.limbs) {
        limbs.push_back(limb      ? limb.get()
                        : divided ? cpu_.LimbOf(*divided, 0, 0, prime)
                                  : cpu_.LimbOf(input, item, last, prime));
      }
      // An input modulo Q counts as P times itself, which is zero at the special primes.
      const bool passes = input.shape.special > 0 || position < shape.limbs;
      LimbSwitch work(cpu_, request, permutations, item, prime, passes, std::move(limbs));
      request.weights.empty() ? work.SumSteps(*outs[0]) : work.WeighSteps(outs);
      Lookahead lookahead(work.program.limbs(), here.transforms);
      here.Transform(cpu_.FieldOf(prime), lookahead);
      work.program.Run(0, ring().degree());
    });
  }
}

}  // namespace ciphermax
