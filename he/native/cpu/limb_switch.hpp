// The products of one key switch at one prime, for some items of a stack. Each tile of a key is made once for all.
#pragma once

#include <array>

#include "key_reader.hpp"

namespace ciphermax {

class LimbSwitch {
 public:
  struct Item {
    int index;
    std::vector<const u64*> digits;
  };

  // Unless `passes`, the input's other polynomials are zero at this prime.
  LimbSwitch(const CpuRing& ring, const KeySwitch& request, const std::vector<Permutation>& permutations, int prime,
             bool passes, std::vector<Item> items);

  // The input's limbs. Steps read them in scattered lines, which no hardware would fetch ahead.
  std::vector<const u64*> Gathered() const;

  void SumSteps(const Buffer& out);
  void WeighSteps(const std::vector<Buffer*>& outs);

 private:
  std::array<u64*, 2> Limbs(const Buffer& buffer, int item) const;
  const LimbStep* StepsOf(int item) const { return steps_.data() + item * request_.steps.size(); }
  // Gives the steps from `first` up to `end` the next tile of their keys.
  void ReadKeys(int first, int end);

  const CpuRing& ring_;
  const Field& field_;
  const KeySwitch& request_;
  const int prime_;
  const std::vector<Item> items_;
  const int item_count_, step_count_, digit_count_;
  KeyRoom* const rooms_;
  std::vector<KeyReader> readers_;
  std::vector<LimbPair> keys_;
  std::vector<LimbStep> steps_;
};

}  // namespace ciphermax
