// From slots to coefficients on the host, for any device.
#pragma once

#include <algorithm>
#include <vector>

#include "../cpu/dispatch.hpp"
#include "../slot_twiddles.hpp"

namespace ciphermax {

class HostEmbedding {
 public:
  // The 2n coefficients, times `scale`, of the polynomial whose slot i holds value i + rotation. `im` may be null.
  // They last until the next call.
  std::vector<double>& Invert(const double* re, const double* im, std::size_t n, std::size_t rotation, double scale) {
    // Repeating the slots puts zeros between the coefficients.
    const std::size_t count = std::max<std::size_t>(n, kFewestEmbedded), gap = count / n;
    slots_.resize(2 * count);
    for (double* copy = slots_.data(); copy != slots_.data() + count; copy += n) {
      std::rotate_copy(re, re + rotation, re + n, copy);
      if (im != nullptr) std::rotate_copy(im, im + rotation, im + n, copy + count);
    }
    coefficients_.resize(2 * count);
    const SlotTwiddles& twiddles = SlotTwiddles::Shared();
    const Embedding embedding{twiddles.cos.data(), twiddles.sin.data(), scale, 0};
    kernels_.embed(coefficients_.data(), slots_.data(), static_cast<int>(count), embedding);
    // A client's values should not linger, and the next call counts on the zeros.
    std::fill(slots_.begin(), slots_.end(), 0);
    for (std::size_t i = 1; gap > 1 && i < 2 * n; i++) std::swap(coefficients_[i], coefficients_[i * gap]);
    coefficients_.resize(2 * n);
    return coefficients_;
  }

 private:
  const Kernels& kernels_ = KernelsFor(AvailablePaths()[0], 48);
  std::vector<double> slots_, coefficients_;
};

}  // namespace ciphermax
