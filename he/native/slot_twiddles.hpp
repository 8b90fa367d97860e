// The factors of the special FFT in he/encoding.ts. The host and a card encode with the same ones, and so round alike.
#pragma once

#include <cmath>
#include <vector>

namespace ciphermax {

// From index `half` on are those of the stage on blocks of 2 · half slots: the powers (−3)^j of a root of order 8 ·
// half.
struct SlotTwiddles {
  // They serve every ring, since none has more slots.
  static const SlotTwiddles& Shared() {
    static const SlotTwiddles twiddles(1 << 15);
    return twiddles;
  }

  std::vector<double> cos{0}, sin{0};

 private:
  explicit SlotTwiddles(std::size_t slots) {
    for (std::size_t half = 1; half < slots; half *= 2) {
      const std::size_t order = 8 * half;
      for (std::size_t exponent = 1; cos.size() < 2 * half; exponent = exponent * (order - 3) % order) {
        const double angle = 2 * M_PI * static_cast<double>(exponent) / static_cast<double>(order);
        cos.push_back(std::cos(angle));
        sin.push_back(std::sin(angle));
      }
    }
  }
};

}  // namespace ciphermax
