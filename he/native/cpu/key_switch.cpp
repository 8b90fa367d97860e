// Hybrid key switching. After the digits are converted, each limb goes through its NTTs, automorphisms, key products
// and weights span by span, so that only keys come from memory and only results go back.
#include <array>

#include "cpu_backend.hpp"
#include "digits.hpp"
#include "key_reader.hpp"

namespace ciphermax {
namespace {

// A pass takes a tile of at most this many digits' keys, which stay in the first-level cache.
constexpr int kDigitsAPass = 8;
constexpr int kLongestSpan = 4096;
// The switched steps of a span should stay in the second-level cache, with room for what streams past them.
constexpr int kKeptWords = 32768;

// The work of one request at one prime.
class LimbSwitch {
 public:
  LimbSwitch(const CpuRing& ring, const KeySwitch& request, const std::vector<Permutation>& permutations, int item,
             int prime, bool passes, std::vector<const u64*> digits)
      : ring_(ring),
        field_(ring.FieldOf(prime)),
        request_(request),
        item_(item),
        prime_(prime),
        digits_(std::move(digits)) {
    keys_.reserve(request.steps.size() * digits_.size());
    for (std::size_t i = 0; i < request.steps.size(); i++) {
      const Buffer &input = *request.input, *key = request.steps[i].key;
      const int count = key != nullptr ? static_cast<int>(digits_.size()) : 0;
      LimbStep& step =
          steps_.emplace_back(LimbStep{permutations[i], {}, digits_.data(), keys_.data() + keys_.size(), count});
      for (int poly = 0; passes && poly < input.shape.polys - (key != nullptr ? 1 : 0); poly++) {
        step.passed[poly] = Limb(input, poly);
      }
      for (int digit = 0; digit < count; digit++) readers_.emplace_back(ring, *key, digit, prime);
      keys_.resize(readers_.size());
    }
  }

  // The input's limbs. Steps read them in scattered lines, which no hardware would fetch ahead.
  std::vector<const u64*> Gathered() const {
    std::vector<const u64*> limbs;
    for (const LimbStep& step : steps_) {
      for (const u64* limb : step.passed) {
        if (limb != nullptr && std::find(limbs.begin(), limbs.end(), limb) == limbs.end()) limbs.push_back(limb);
      }
    }
    return limbs;
  }

  void SumSteps(const Buffer& out) {
    const std::array<u64*, 2> outs = Limbs(out), addends = Limbs(request_.addend != nullptr ? *request_.addend : out);
    const long at_once = std::max<long>(1, kDigitsAPass / std::max<long>(1, static_cast<long>(digits_.size())));
    const LimbStep *first = steps_.data(), *end = first + steps_.size();
    ForEachSpan(kLongestSpan, [&](Words span) {
      const u64* const* held = request_.addend != nullptr ? addends.data() : nullptr;
      for (const LimbStep* step = first; step != end; held = outs.data()) {
        const Span<LimbStep> pass{step, step + std::min<long>(at_once, end - step)};
        for (int start = span.start; start < span.end; start += kTile) {
          ReadKeys(pass);
          field_.kernels().sum_steps(outs.data(), held, pass, {start, start + kTile}, field_.prime());
        }
        step = pass.end;
      }
    });
  }

  void WeighSteps(const std::vector<Buffer*>& outs) {
    const int count = static_cast<int>(steps_.size());
    std::vector<std::vector<StepWeight>> rows(outs.size());
    for (std::size_t row = 0; row < rows.size(); row++) {
      for (int step = 0; step < count; step++) {
        const Buffer* weight = request_.weights[row][step];
        if (weight != nullptr) rows[row].push_back({step, Limb(*weight, 0), ring_.ShiftOf(*weight)});
      }
    }
    int words = kLongestSpan;
    while (words > kTile && 2 * count * words > kKeptWords) words /= 2;
    thread_local std::vector<Line> room;
    room.resize(std::max(room.size(), std::size_t{2} * count * words / 8));
    const Switched kept{room[0].words, count};
    const Kernels& kernels = field_.kernels();
    ForEachSpan(words, [&](Words span) {
      for (int step = 0; step < count; step++) {
        for (int start = span.start; start < span.end; start += kTile) {
          ReadKeys({&steps_[step], &steps_[step] + 1});
          const Switched part{kept.words + 2L * count * (start - span.start), count};
          kernels.keep_step(part, step, steps_[step], {start, start + kTile}, field_.prime());
        }
      }
      for (std::size_t row = 0; row < rows.size(); row++) {
        kernels.weigh_steps(Limbs(*outs[row]).data(), kept, SpanOf(rows[row]), span, field_.prime());
      }
    });
  }

 private:
  struct alignas(64) Line {
    u64 words[8];
  };

  u64* Limb(const Buffer& buffer, int poly) const { return ring_.LimbOf(buffer, item_, poly, prime_); }
  std::array<u64*, 2> Limbs(const Buffer& buffer) const { return {Limb(buffer, 0), Limb(buffer, 1)}; }

  // Gives these steps the next tile of their keys.
  void ReadKeys(Span<LimbStep> steps) {
    const LimbStep& last = steps.end[-1];
    const long first = steps.first->key - keys_.data(), end = last.key + last.digit_count - keys_.data();
    for (long i = first; i < end; i++) keys_[i] = readers_[i].Next(rooms_[i - first]);
  }

  template <class Visit>
  void ForEachSpan(int words, Visit visit) const {
    const int degree = ring_.spec.degree();
    for (int start = 0; start < degree; start += words) visit(Words{start, std::min(degree, start + words)});
  }

  const CpuRing& ring_;
  const Field& field_;
  const KeySwitch& request_;
  const int item_, prime_;
  const std::vector<const u64*> digits_;
  KeyRoom* const rooms_ = KeyRooms(std::max<std::size_t>(kDigitsAPass, digits_.size()));
  std::vector<KeyReader> readers_;
  std::vector<LimbPair> keys_;
  std::vector<LimbStep> steps_;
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
      const u64* own = nullptr;
      for (const LimbPool::Limb& limb : here.limbs) {
        if (!limb) own = divided ? cpu_.LimbOf(*divided, 0, 0, prime) : cpu_.LimbOf(input, item, last, prime);
        limbs.push_back(limb ? limb.get() : own);
      }
      // An input modulo Q counts as P times itself, which is zero at the special primes.
      const bool passes = input.shape.special > 0 || position < shape.limbs;
      LimbSwitch work(cpu_, request, permutations, item, prime, passes, std::move(limbs));
      std::vector<const u64*> gathered = work.Gathered();
      if (own != nullptr) gathered.push_back(own);
      const std::vector<u64*> untransformed = here.Untransformed();
      for (std::size_t i = 0; i < untransformed.size(); i++) {
        cpu_.FieldOf(prime).ForwardNtt(untransformed[i], After(untransformed, i, gathered));
      }
      // The limbs that were freed last are still in the cache, and those of the results are not.
      std::vector<LimbPool::Limb> warm = cpu_.pool.Take(2);
      for (int poly = 0; poly < 2; poly++) CpuRing::Adopt(*outs[0], item, poly, position, std::move(warm[poly]));
      request.weights.empty() ? work.SumSteps(*outs[0]) : work.WeighSteps(outs);
    });
  }
}

}  // namespace ciphermax
