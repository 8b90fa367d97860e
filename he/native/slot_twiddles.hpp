// The factors of the special FFT in he/encoding.ts. The host and a card encode with the same ones, and so round alike.
#pragma once

#include <cmath>
#include <vector>

namespace ciphermax {

struct SlotTwiddles {
  // Of the stage on blocks of `length` slots: the powers (−3)^j of a root of order 4 · length.
  explicit SlotTwiddles(std::size_t length) {
    const std::size_t order = 4 * length;
    for (std::size_t exponent = 1; cos.size() < length / 2; exponent = exponent * (order - 3) % order) {
      const double angle = 2 * M_PI * static_cast<double>(exponent) / static_cast<double>(order);
      cos.push_back(std::cos(angle));
      sin.push_back(std::sin(angle));
    }
  }

  std::vector<double> cos, sin;
};

}  // namespace ciphermax
