// Hybrid key switching. After the digits are converted, each limb goes through its NTTs, automorphisms, key products
// and weights span by span, so that only keys come from memory and only results go back.
#include <deque>
#include <set>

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

// How many rows of the digits the steps with keys take a row of their result from.
int RowsRead(const CpuRing& ring, const KeySwitch& request) {
  std::set<u32> moves;
  for (const SwitchStep& step : request.steps) {
    if (step.key != nullptr) moves.insert(step.galois % (2 * ring.spec.degree() / ring.row_words()));
  }
  return static_cast<int>(moves.size());
}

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
      if (key != nullptr && input.shape.special > 0) {
        own.divided = Allocate({1, 1, shape.limbs, 0, shape.words});
        DivideItem(*own.divided, 0, input, item, last, shape.limbs, &own.digits);
      } else {
        own.digits.Enter([&](int prime) { return cpu_.LimbOf(input, item, last, prime); });
      }
      own.digits.Convert();
    }

    const int digits = group[0].digits.count();
    const bool transforms = RowsRead(cpu_, request) == 1;
    std::vector<std::vector<LimbSwitch::Item>> items(shape.width());
    std::vector<std::pair<int, u64*>> untransformed;
    for (int position = 0; position < shape.width(); position++) {
      const int prime = shape.PrimeAt(position, ring());
      for (const Decomposed& own : group) {
        const int index = first + static_cast<int>(items[position].size());
        LimbSwitch::Item& item = items[position].emplace_back(LimbSwitch::Item{index, {}, {}});
        for (int digit = 0; digit < digits; digit++) {
          u64* limb = own.digits.At(digit, position);
          if (limb == nullptr) {
            limb = own.divided ? cpu_.LimbOf(*own.divided, 0, 0, prime) : cpu_.LimbOf(input, index, last, prime);
          } else if (transforms) {
            item.untransformed.push_back(limb);
          } else {
            untransformed.emplace_back(prime, limb);
          }
          item.digits.push_back(limb);
        }
      }
    }
    cpu_.ForRows(static_cast<int>(untransformed.size()), [&](int index) {
      return InnerForwardTask(cpu_.FieldOf(untransformed[index].first), untransformed[index].second);
    });
    // Backward, since the last limbs to be transformed may still be in the cache.
    cpu_.ForRows(shape.width(), [&](int task) {
      const int position = shape.width() - 1 - task;
      return std::make_shared<LimbSwitch>(cpu_, outs, request, permutations, position, items[position], transforms);
    });
  }
}

}  // namespace ciphermax
