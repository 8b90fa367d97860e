#include "limb_switch.hpp"

#include <algorithm>

namespace ciphermax {
namespace {

// A pass takes a tile of at most this many digits' keys, which stay in the first-level cache.
constexpr int kDigitsAPass = 8;
constexpr int kLongestSpan = 4096;
// The switched steps of a span should stay in the second-level cache, with room for what streams past them.
constexpr long kKeptWords = 32768;

struct alignas(64) Line {
  u64 words[8];
};

}  // namespace

LimbSwitch::LimbSwitch(const CpuRing& ring, const KeySwitch& request, const std::vector<Permutation>& permutations,
                       int prime, bool passes, std::vector<Item> items)
    : ring_(ring),
      field_(ring.FieldOf(prime)),
      request_(request),
      prime_(prime),
      items_(std::move(items)),
      item_count_(static_cast<int>(items_.size())),
      step_count_(static_cast<int>(request.steps.size())),
      digit_count_(static_cast<int>(items_[0].digits.size())),
      rooms_(KeyRooms(std::max(kDigitsAPass, digit_count_))) {
  for (const SwitchStep& step : request.steps) {
    for (int digit = 0; step.key != nullptr && digit < digit_count_; digit++) {
      readers_.emplace_back(ring, *step.key, digit, prime);
    }
  }
  keys_.resize(readers_.size());
  for (const Item& item : items_) {
    const LimbPair* key = keys_.data();
    for (int i = 0; i < step_count_; i++) {
      const bool keyed = request.steps[i].key != nullptr;
      LimbStep& step =
          steps_.emplace_back(LimbStep{permutations[i], {}, item.digits.data(), key, keyed ? digit_count_ : 0});
      for (int poly = 0; passes && poly < request.input->shape.polys - (keyed ? 1 : 0); poly++) {
        step.passed[poly] = ring.LimbOf(*request.input, item.index, poly, prime);
      }
      key += step.digit_count;
    }
  }
}

std::vector<const u64*> LimbSwitch::Gathered() const {
  std::vector<const u64*> limbs;
  for (const LimbStep& step : steps_) {
    for (const u64* limb : step.passed) {
      if (limb != nullptr && std::find(limbs.begin(), limbs.end(), limb) == limbs.end()) limbs.push_back(limb);
    }
  }
  return limbs;
}

void LimbSwitch::SumSteps(const Buffer& out) {
  std::vector<std::array<u64*, 2>> outs, addends;
  for (int item = 0; item < item_count_; item++) {
    outs.push_back(Limbs(out, item));
    if (request_.addend != nullptr) addends.push_back(Limbs(*request_.addend, item));
  }
  const int at_once = std::max(1, kDigitsAPass / std::max(1, digit_count_)), degree = ring_.spec.degree();
  for (int span = 0; span < degree; span += kLongestSpan) {
    for (int first = 0; first < step_count_; first += at_once) {
      const int end = std::min(step_count_, first + at_once);
      const std::vector<std::array<u64*, 2>>& held = first == 0 ? addends : outs;
      for (int start = span; start < std::min(degree, span + kLongestSpan); start += kTile) {
        ReadKeys(first, end);
        for (int item = 0; item < item_count_; item++) {
          field_.kernels().sum_steps(outs[item].data(), held.empty() ? nullptr : held[item].data(),
                                     {StepsOf(item) + first, StepsOf(item) + end}, {start, start + kTile},
                                     field_.prime());
        }
      }
    }
  }
}

void LimbSwitch::WeighSteps(const std::vector<Buffer*>& outs) {
  std::vector<std::vector<StepWeight>> rows(outs.size());
  for (std::size_t row = 0; row < rows.size(); row++) {
    for (int step = 0; step < step_count_; step++) {
      const Buffer* weight = request_.weights[row][step];
      if (weight != nullptr) rows[row].push_back({step, ring_.LimbOf(*weight, 0, 0, prime_), ring_.ShiftOf(*weight)});
    }
  }
  const long kept_a_word = 2L * step_count_;
  int words = std::min(kLongestSpan, ring_.spec.degree());
  while (words > kTile && item_count_ * kept_a_word * words > kKeptWords) words /= 2;
  thread_local std::vector<Line> room;
  room.resize(std::max<std::size_t>(room.size(), item_count_ * kept_a_word * words / 8));
  const auto kept = [&](long item, int offset) {
    return Switched{room[(item * words + offset) * kept_a_word / 8].words, step_count_};
  };
  const Kernels& kernels = field_.kernels();
  for (int span = 0; span < ring_.spec.degree(); span += words) {
    for (int step = 0; step < step_count_; step++) {
      for (int start = span; start < span + words; start += kTile) {
        ReadKeys(step, step + 1);
        for (int item = 0; item < item_count_; item++) {
          kernels.keep_step(kept(item, start - span), step, StepsOf(item)[step], {start, start + kTile},
                            field_.prime());
        }
      }
    }
    for (std::size_t row = 0; row < rows.size(); row++) {
      for (int item = 0; item < item_count_; item++) {
        kernels.weigh_steps(Limbs(*outs[row], item).data(), kept(item, 0), SpanOf(rows[row]), {span, span + words},
                            field_.prime());
      }
    }
  }
}

std::array<u64*, 2> LimbSwitch::Limbs(const Buffer& buffer, int item) const {
  return {ring_.LimbOf(buffer, items_[item].index, 0, prime_), ring_.LimbOf(buffer, items_[item].index, 1, prime_)};
}

void LimbSwitch::ReadKeys(int first, int end) {
  const long from = steps_[first].key - keys_.data(),
             to = steps_[end - 1].key + steps_[end - 1].digit_count - keys_.data();
  for (long i = from; i < to; i++) keys_[i] = readers_[i].Next(rooms_[i - from]);
}

}  // namespace ciphermax
