// The digits of a polynomial modulo Q, each carried to all the other primes of QP.
#pragma once

#include <algorithm>

#include "basis_change.hpp"

namespace ciphermax {

class Digits {
 public:
  // There are none without a key.
  Digits(CpuRing& ring, const Shape& shape, const Buffer* key)
      : change_(ring), limbs_(shape.limbs), size_(key != nullptr ? key->shape.digit_size() : 1) {
    if (key == nullptr) return;
    for (const ConversionName& name : DigitConversions(shape, size_, ring.spec)) change_.Add(name);
  }

  int count() const { return change_.size(); }
  // As `BasisChange` has these.
  u64* Room(int prime) const { return change_.Room(prime / size_, prime % size_); }
  void Enter(const std::function<const u64*(int prime)>& limb_of) {
    change_.Enter([&](int, int prime) { return limb_of(prime); });
  }
  void Convert() { change_.Convert(); }

  // A converted digit at one prime. Null at its own, where it is the polynomial itself.
  u64* At(int digit, int position) const {
    const int first = digit * size_, end = std::min(first + size_, limbs_);
    if (position >= first && position < end) return nullptr;
    return change_.Room(digit, position < first ? position : position - (end - first));
  }

 private:
  BasisChange change_;
  const int limbs_, size_;
};

}  // namespace ciphermax
