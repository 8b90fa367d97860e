// From slots to coefficients: the inverse of the special FFT in he/encoding.ts. It runs on the host for every back end.
#pragma once

#include <algorithm>
#include <cmath>
#include <map>
#include <vector>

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
  struct Twiddles {
    std::vector<double> cos, sin;
  };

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

  // Of the stage on blocks of `length` slots: the powers (−3)^j of a root of order 4 · length.
  const Twiddles& TwiddlesOf(std::size_t length) {
    Twiddles& table = twiddles_[length];
    const std::size_t order = 4 * length;
    for (std::size_t exponent = 1; table.cos.size() < length / 2; exponent = exponent * (order - 3) % order) {
      const double angle = 2 * M_PI * static_cast<double>(exponent) / static_cast<double>(order);
      table.cos.push_back(std::cos(angle));
      table.sin.push_back(std::sin(angle));
    }
    return table;
  }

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
