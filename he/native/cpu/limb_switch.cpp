#include "limb_switch.hpp"

#include <algorithm>

namespace ciphermax {
namespace {

// A pass takes a tile of at most this many digits' keys, which stay in the first-level cache.
constexpr int kDigitsAPass = 8;
// The switched steps that wait for their weights should stay in the second-level cache, with room for what streams past
// them.
constexpr long kKeptWords = 32768;
// Several results take so many of those at a time, which stay in the first-level cache.
constexpr long kSharedWords = 2048;

struct alignas(64) Line {
  u64 words[8];
};

// The span that a step takes this one from.
Words SourceOf(const LimbStep& step, Words span) {
  const int words = span.end - span.start, start = step.permutation.sources[span.start / 8].block & -words;
  return {start, start + words};
}

}  // namespace

LimbSwitch::LimbSwitch(const CpuRing& ring, const std::vector<Buffer*>& outs, const KeySwitch& request,
                       const std::vector<Permutation>& permutations, int position, const std::vector<Item>& items,
                       bool one_row)
    : one_row_(one_row),
      prime_(outs[0]->shape.PrimeAt(position, ring.spec)),
      field_(ring.FieldOf(prime_)),
      request_(request),
      items_(items),
      item_count_(static_cast<int>(items.size())),
      step_count_(static_cast<int>(request.steps.size())),
      digit_count_(static_cast<int>(items[0].digits.size())) {
  for (const SwitchStep& step : request.steps) {
    for (int digit = 0; step.key != nullptr && digit < digit_count_; digit++) {
      readers_.emplace_back(ring, *step.key, digit, prime_);
    }
  }
  keys_.resize(readers_.size());
  // An input modulo Q counts as P times itself, which is zero at the special primes.
  const bool passes = request.input->shape.special > 0 || position < outs[0]->shape.limbs;
  for (const Item& item : items) {
    const LimbPair* key = keys_.data();
    for (int i = 0; i < step_count_; i++) {
      const bool keyed = request.steps[i].key != nullptr;
      LimbStep& step = steps_.emplace_back(
          LimbStep{permutations[i], {}, item.digits.data(), key, keyed ? digit_count_ : 0, !one_row});
      for (int poly = 0; passes && poly < request.input->shape.polys - (keyed ? 1 : 0); poly++) {
        step.passed[poly] = ring.LimbOf(*request.input, item.index, poly, prime_);
      }
      key += step.digit_count;
    }
  }
  const auto take = [&](std::vector<Pair>& pairs, const Buffer& buffer) {
    for (const Item& item : items) {
      pairs.push_back({ring.LimbOf(buffer, item.index, 0, prime_), ring.LimbOf(buffer, item.index, 1, prime_)});
    }
  };
  for (const Buffer* out : outs) take(outs_, *out);
  if (request.addend != nullptr) take(addends_, *request.addend);
  for (const std::vector<const Buffer*>& row : request.weights) {
    std::vector<StepWeight>& own = weights_.emplace_back();
    for (int step = 0; step < step_count_; step++) {
      if (row[step] != nullptr) own.push_back({step, ring.LimbOf(*row[step], 0, 0, prime_), ring.ShiftOf(*row[step])});
    }
  }
}

void LimbSwitch::Expect(Words span, Expected& expected) const {
  if (one_row_) field_.ExpectForward(RowOfDigits(span), expected);
  for (int item = 0; one_row_ && item < item_count_; item++) {
    for (const u64* limb : items_[item].digits) expected.Add(limb, RowOfDigits(span));
    const LimbStep* const steps = StepsOf(item);
    for (int poly = 0; poly < 2; poly++) {
      std::optional<int> last;
      for (const LimbStep* step = steps; step != steps + step_count_; step++) {
        const Words source = SourceOf(*step, span);
        if (step->passed[poly] == nullptr || last == source.start) continue;
        expected.Add(step->passed[poly], source);
        last = source.start;
      }
    }
  }
  for (const Pair& pair : addends_) {
    for (const u64* limb : pair) expected.Add(limb, span);
  }
  for (const std::vector<StepWeight>& row : weights_) {
    for (const auto& [step, words, shift] : row) {
      const Words own{span.start >> shift, span.end >> shift};
      if (shift > 0 && own.end - own.start >= kChunkWords) expected.Add(words, own);
    }
  }
}

void LimbSwitch::Run(Words span, Fetcher& fetcher) {
  for (const Item& item : items_) {
    for (u64* limb : item.untransformed) field_.InnerForward(limb, RowOfDigits(span), false, fetcher);
  }
  for (KeyReader& reader : readers_) reader.Seek(span.start);
  weights_.empty() ? SumSteps(span, fetcher) : WeighSteps(span, fetcher);
}

Words LimbSwitch::RowOfDigits(Words row) const {
  return SourceOf(
      *std::find_if(steps_.begin(), steps_.end(), [](const LimbStep& step) { return step.digit_count > 0; }), row);
}

void LimbSwitch::SumSteps(Words span, Fetcher& fetcher) {
  const int at_once = std::max(1, kDigitsAPass / std::max(1, digit_count_));
  for (int first = 0; first < step_count_; first += at_once) {
    const int end = std::min(step_count_, first + at_once);
    const std::vector<Pair>& held = first == 0 ? addends_ : outs_;
    for (int start = span.start; start < span.end; start += kTile) {
      ReadKeys(first, end);
      for (int item = 0; item < item_count_; item++) {
        field_.kernels().sum_steps(outs_[item].data(), held.empty() ? nullptr : held[item].data(),
                                   {StepsOf(item) + first, StepsOf(item) + end}, {start, start + kTile}, field_.prime(),
                                   fetcher);
      }
    }
  }
}

void LimbSwitch::WeighSteps(Words span, Fetcher& fetcher) {
  const long kept_a_word = 2L * step_count_;
  int words = span.end - span.start;
  while (words > kTile && item_count_ * kept_a_word * words > kKeptWords) words /= 2;
  int shared = words;
  while (weights_.size() > 1 && shared > kChunkWords && kept_a_word * shared > kSharedWords) shared /= 2;
  thread_local std::vector<Line> room;
  room.resize(std::max<std::size_t>(room.size(), item_count_ * kept_a_word * words / 8));
  const auto kept = [&](long item, int offset) {
    return Switched{room[(item * words + offset) * kept_a_word / 8].words, step_count_};
  };
  const Kernels& kernels = field_.kernels();
  for (int first = span.start; first < span.end; first += words) {
    for (int step = 0; step < step_count_; step++) {
      for (int start = first; start < first + words; start += kTile) {
        ReadKeys(step, step + 1);
        for (int item = 0; item < item_count_; item++) {
          kernels.keep_step(kept(item, start - first), step, StepsOf(item)[step], {start, start + kTile},
                            field_.prime(), fetcher);
        }
      }
    }
    for (int item = 0; item < item_count_; item++) {
      for (int start = first; start < first + words; start += shared) {
        for (std::size_t row = 0; row < weights_.size(); row++) {
          kernels.weigh_steps(outs_[row * item_count_ + item].data(), kept(item, start - first), SpanOf(weights_[row]),
                              {start, start + shared}, field_.prime(), fetcher);
        }
      }
    }
  }
}

void LimbSwitch::ReadKeys(int first, int end) {
  const long from = steps_[first].key - keys_.data(),
             to = steps_[end - 1].key + steps_[end - 1].digit_count - keys_.data();
  KeyRoom* const rooms = KeyRooms(to - from);
  for (long i = from; i < to; i++) keys_[i] = readers_[i].Next(rooms[i - from]);
}

}  // namespace ciphermax
