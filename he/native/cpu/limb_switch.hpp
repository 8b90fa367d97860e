// The products of one key switch at one prime, for some items of a stack. Each tile of a key is made once for all.
#pragma once

#include <array>

#include "key_reader.hpp"

namespace ciphermax {

class LimbSwitch : public SpanTask {
 public:
  struct Item {
    int index;
    std::vector<const u64*> digits;
    // Those that await the inner stages of their NTT.
    std::vector<u64*> untransformed;
  };

  // With `one_row`, all steps with keys take a row of their result from the same row. Only then may NTTs be left.
  LimbSwitch(const CpuRing& ring, const std::vector<Buffer*>& outs, const KeySwitch& request,
             const std::vector<Permutation>& permutations, int position, const std::vector<Item>& items, bool one_row);

  void Expect(Words span, Expected& expected) const override;
  void Run(Words span, Fetcher& fetcher) override;

 private:
  using Pair = std::array<u64*, 2>;

  const LimbStep* StepsOf(int item) const { return steps_.data() + item * request_.steps.size(); }
  Words RowOfDigits(Words row) const;
  void SumSteps(Words span, Fetcher& fetcher);
  void WeighSteps(Words span, Fetcher& fetcher);
  // Gives the steps from `first` up to `end` the next tile of their keys.
  void ReadKeys(int first, int end);

  const bool one_row_;
  const int prime_;
  const Field& field_;
  const KeySwitch& request_;
  const std::vector<Item>& items_;
  const int item_count_, step_count_, digit_count_;
  std::vector<KeyReader> readers_;
  std::vector<LimbPair> keys_;
  std::vector<LimbStep> steps_;
  std::vector<std::vector<StepWeight>> weights_;
  // For each result, and then for each item.
  std::vector<Pair> outs_, addends_;
};

}  // namespace ciphermax
