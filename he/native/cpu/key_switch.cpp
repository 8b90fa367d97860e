// Hybrid key switching. After the digits are converted, each limb goes through its NTTs, automorphisms, key products
// and weights span by span, so that only keys come from memory and only results go back.
#include <deque>

#include "cpu_backend.hpp"
#include "digits.hpp"
#include "limb_switch.hpp"

namespace ciphermax {
namespace {

// Items of a stack that share each tile of a key. With more, their digits would push each other out of the cache.
constexpr int kItemsAtOnce = 4;

// The last polynomial of one item, on its way to its digits.
struct Decomposed {
  Decomposed(CpuRing& ring, const Shape& shape, const Buffer* key) : digits(ring, shape, key) {}
  Digits digits;
  std::unique_ptr<Buffer> divided;  // If the input has special primes.
};

}  // namespace

void CpuBackend::SwitchKeys(const std::vector<Buffer*>& outs, const KeySwitch& request) {
  const Shape& shape = outs[0]->shape;
  const Buffer &input = *request.input, *key = request.AnyKey();
  const int last = input.shape.polys - 1;
  std::vector<Permutation> permutations;
  permutations.reserve(request.steps.size());
  for (const SwitchStep& step : request.steps) permutations.push_back(cpu_.PermutationOf(step.galois));

  for (int first = 0; first < shape.count; first += kItemsAtOnce) {
    std::deque<Decomposed> group;
    for (int item = first; item < std::min(shape.count, first + kItemsAtOnce); item++) {
      Decomposed& own = group.emplace_back(cpu_, shape, key);
      const auto enter = [&own](int prime, const u64* limb) { own.digits.Enter(prime, limb); };
      if (key != nullptr && input.shape.special > 0) {
        own.divided = Allocate({1, 1, shape.limbs, 0, shape.words});
        DivideItem(*own.divided, 0, input, item, last, shape.limbs, enter);
      } else if (key != nullptr) {
        cpu_.threads.For(shape.limbs, [&](int prime) { enter(prime, cpu_.LimbOf(input, item, last, prime)); });
      }
      own.digits.Convert();
    }

    // The special primes come first: they have one more NTT each, and long tasks are best started early.
    cpu_.threads.For(shape.width(), [&](int task) {
      const int position = shape.width() - 1 - task, prime = shape.PrimeAt(position, ring());
      // The limbs that were freed last are still in the cache, and those of the results are not.
      std::vector<LimbPool::Limb> warm = cpu_.pool.Take(2 * group.size());
      std::vector<Digits::AtPrime> taken;
      std::vector<LimbSwitch::Item> items;
      std::vector<u64*> untransformed;
      for (Decomposed& own : group) {
        const int item = first + static_cast<int>(items.size());
        std::vector<const u64*>& digits = items.emplace_back(LimbSwitch::Item{item, {}}).digits;
        for (const LimbPool::Limb& limb : taken.emplace_back(own.digits.Take(position)).limbs) {
          if (limb) {
            digits.push_back(untransformed.emplace_back(limb.get()));
          } else {
            digits.push_back(own.divided ? cpu_.LimbOf(*own.divided, 0, 0, prime)
                                         : cpu_.LimbOf(input, item, last, prime));
          }
        }
        for (int poly = 0; poly < 2; poly++) {
          CpuRing::Adopt(*outs[0], item, poly, position, std::move(warm[2 * (item - first) + poly]));
        }
      }
      // An input modulo Q counts as P times itself, which is zero at the special primes.
      const bool passes = input.shape.special > 0 || position < shape.limbs;
      LimbSwitch work(cpu_, request, permutations, prime, passes, std::move(items));
      const std::vector<const u64*> gathered = work.Gathered();
      for (std::size_t i = 0; i < untransformed.size(); i++) {
        cpu_.FieldOf(prime).ForwardNtt(untransformed[i], After(untransformed, i, gathered));
      }
      request.weights.empty() ? work.SumSteps(*outs[0]) : work.WeighSteps(outs);
    });
  }
}

}  // namespace ciphermax
