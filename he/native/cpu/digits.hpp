// The digits of a polynomial modulo Q, each carried to all the other primes of QP.
#pragma once

#include <algorithm>

#include "basis_change.hpp"

namespace ciphermax {

class Digits {
 public:
  // What one prime needs of the digits. Its own digit has no limb here: that is the polynomial itself.
  struct AtPrime {
    std::vector<LimbPool::Limb> limbs;

    std::vector<u64*> Untransformed() const {
      std::vector<u64*> found;
      for (const LimbPool::Limb& limb : limbs) {
        if (limb) found.push_back(limb.get());
      }
      return found;
    }
  };

  // There are none without a key.
  Digits(CpuRing& ring, const Shape& shape, const Buffer* key)
      : change_(ring), limbs_(shape.limbs), size_(key != nullptr ? key->shape.digit_size() : 1) {
    if (key == nullptr) return;
    for (const ConversionName& name : DigitConversions(shape, size_, ring.spec)) change_.Add(name);
  }

  u64* Room(int prime) { return change_.Room(prime / size_, prime % size_); }
  void Enter(int prime, const u64* limb, const Upcoming& upcoming = {}) {
    change_.Enter(prime / size_, prime % size_, limb, upcoming);
  }
  void Convert() { change_.Convert(); }

  AtPrime Take(int position) {
    AtPrime taken;
    for (int digit = 0; digit < change_.size(); digit++) {
      const int first = digit * size_, end = std::min(first + size_, limbs_);
      LimbPool::Limb& limb = taken.limbs.emplace_back();
      if (position >= first && position < end) continue;
      limb = change_.Take(digit, position < first ? position : position - (end - first));
    }
    return taken;
  }

 private:
  BasisChange change_;
  const int limbs_, size_;
};

}  // namespace ciphermax
