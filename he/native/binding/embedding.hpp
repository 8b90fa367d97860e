// From slots to coefficients: the inverse of the special FFT in he/encoding.ts. gpu/kernels/encode.cl is its twin.
#pragma once

#include <algorithm>
#include <map>
#include <vector>

#include "../slot_twiddles.hpp"

namespace ciphermax {

class Embedding {
 public:
  // The 2n coefficients, times `scale`, of the polynomial whose slot i holds value i + rotation. `im` may be null.
  // They last until the next call.
  std::vector<double>& Invert(const double* re, const double* im, std::size_t n, std::size_t rotation, double scale) {
    values_.assign(2 * n, 0);
    double *real = values_.data(), *imaginary = real + n;
    std::rotate_copy(re, re + rotation, re + n, real);
    if (im != nullptr) std::rotate_copy(im, im + rotation, im + n, imaginary);
    Undo(real, imaginary, n);
    coefficients_.resize(2 * n);
    const double factor = scale / static_cast<double>(n);
    const std::vector<std::uint32_t>& places = Reversal(n);
    for (std::size_t i = 0; i < n; i++) {
      coefficients_[i] = real[places[i]] * factor;
      coefficients_[n + i] = imaginary[places[i]] * factor;
    }
    // A client's values should not linger.
    std::fill(values_.begin(), values_.end(), 0);
    return coefficients_;
  }

 private:
  using Twiddles = SlotTwiddles;

  // A block of this many slots stays in the first-level cache through all its stages.
  static constexpr std::size_t kNearSlots = 1024;

  void Undo(double* re, double* im, std::size_t n) {
    if (n > kNearSlots) {
      UndoStage(re, im, re + n / 2, im + n / 2, n / 2, TwiddlesOf(n));
      for (const std::size_t start : {std::size_t{0}, n / 2}) Undo(re + start, im + start, n / 2);
      return;
    }
    for (std::size_t half = n / 2; half > 4; half /= 2) UndoBlocks(re, im, n, half);
    // With constant lengths these unroll.
    UndoBlocks(re, im, n, 4);
    UndoBlocks(re, im, n, 2);
    UndoBlocks(re, im, n, 1);
  }

  [[gnu::always_inline]] void UndoBlocks(double* re, double* im, std::size_t n, std::size_t half) {
    const Twiddles& twiddles = TwiddlesOf(2 * half);
    for (std::size_t at = 0; at + 2 * half <= n; at += 2 * half) {
      UndoStage(re + at, im + at, re + at + half, im + at + half, half, twiddles);
    }
  }

  [[gnu::always_inline]] static void UndoStage(double* __restrict x_re, double* __restrict x_im,
                                               double* __restrict y_re, double* __restrict y_im, std::size_t half,
                                               const Twiddles& twiddles) {
    const double *cos = twiddles.cos.data(), *sin = twiddles.sin.data();
    for (std::size_t j = 0; j < half; j++) {
      const double re = x_re[j] - y_re[j], im = x_im[j] - y_im[j], c = cos[j], s = sin[j];
      x_re[j] += y_re[j];
      x_im[j] += y_im[j];
      y_re[j] = re * c + im * s;
      y_im[j] = im * c - re * s;
    }
  }

  const Twiddles& TwiddlesOf(std::size_t length) { return twiddles_.try_emplace(length, length).first->second; }

  const std::vector<std::uint32_t>& Reversal(std::size_t n) {
    std::vector<std::uint32_t>& table = reversals_[n];
    while (table.size() < n) {
      const std::size_t i = table.size();
      table.push_back(i == 0 ? 0 : table[i / 2] / 2 | (i % 2) * (n / 2));
    }
    return table;
  }

  std::map<std::size_t, Twiddles> twiddles_;
  std::map<std::size_t, std::vector<std::uint32_t>> reversals_;
  std::vector<double> values_, coefficients_;
};

}  // namespace ciphermax
