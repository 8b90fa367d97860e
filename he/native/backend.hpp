// What a device must do with RNS polynomials. Every result is a canonical residue and is defined exactly, so all back
// ends agree bit for bit. The binding checks shapes before any call gets here.
#pragma once

#include <algorithm>
#include <cstddef>
#include <functional>
#include <memory>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "cpu/thread_pool.hpp"
#include "modular.hpp"
#include "weighing.hpp"

namespace ciphermax {

// The ring Z[X] / (X^N + 1) and its list of primes.
struct RingSpec {
  int log_degree;
  std::vector<u64> primes;

  int degree() const { return 1 << log_degree; }
  int size() const { return static_cast<int>(primes.size()); }
};

// `count` items of `polys` polynomials, in NTT form, modulo the first `limbs` primes (Q) and the last `special` ones
// (P). `words` is N, or less for a polynomial in X^(N / words), whose NTT repeats each value N / words times in a row.
// A ciphertext or a key with special primes is held over P: its limbs modulo Q are multiplied by P^-1. So one modulo Q
// alone can be added to it as it is, and dividing by P is a subtraction.
struct Shape {
  int count;
  int polys;
  int limbs;
  int special;
  int words;

  int width() const { return limbs + special; }
  // A key has an item for each digit.
  int digit_size() const { return (limbs + count - 1) / count; }
  int PrimeAt(int position, const RingSpec& ring) const {
    return position < limbs ? position : position + ring.size() - width();
  }
  bool Has(int prime, const RingSpec& ring) const { return prime < limbs || prime >= ring.size() - special; }
  int PositionOf(int prime, const RingSpec& ring) const {
    return prime < limbs ? prime : prime - ring.size() + width();
  }
  // An operand of one item serves every item of a stack.
  std::size_t LimbIndex(int item, int poly, int position) const {
    return (static_cast<std::size_t>(count == 1 ? 0 : item) * polys + poly) * width() + position;
  }
  std::size_t limb_count() const { return static_cast<std::size_t>(count) * polys * width(); }
};

struct Buffer {
  explicit Buffer(Shape initial, bool is_packed = false) : shape(initial), packed(is_packed) {}
  virtual ~Buffer() = default;
  const Shape shape;
  const bool packed;  // From `PackKey`. It has no limbs, and serves only as a key.
};

// Each item of a key is its packed polynomial, and then the uniform one of the seed's stream with the item's number.
struct StoredKey {
  std::shared_ptr<const void> pages;
  const std::uint8_t* seed;
  std::vector<const std::uint8_t*> items;
};

// Σ a·b + Σ scalar·term + constant. A product multiplies two lists of polynomials as polynomials in the secret. The
// operands may hold more primes than the result. A result of one item takes the sum over all `count` items.
struct ProductSum {
  int count;
  std::vector<std::pair<const Buffer*, const Buffer*>> products;
  std::vector<const Buffer*> terms;
  std::vector<u64> scalars;  // A row of the result's width for each term, then one for the constant.
};

// The automorphism X → X^galois, then a switch by `key`. Without a key the step is the identity.
struct SwitchStep {
  u32 galois;
  const Buffer* key;
};

// Splits the input's last polynomial into digits once, and applies every step to it; the other polynomials pass
// through the automorphism. Results are modulo QP, and P times too large. An input that is such a result itself has its
// last polynomial divided by P first. Without weights the one result is the sum of the steps and the addend. With
// them, result r is Σ_s weights[r][s] · step s, where a null weight is zero.
struct KeySwitch {
  const Buffer* input;
  std::vector<SwitchStep> steps;
  std::vector<std::vector<const Buffer*>> weights;
  const Buffer* addend;

  // All keys of a request have digits of one size.
  const Buffer* AnyKey() const {
    for (const SwitchStep& step : steps) {
      if (step.key != nullptr) return step.key;
    }
    return nullptr;
  }
};

// Basis conversion takes the representative nearest to zero. With y_i = x_i · (Q / q_i)^-1 mod q_i, it is
// Σ y_i · Q / q_i − v · Q, where v = (Σ (y_i >> shift_i) · factor_i + 2^55) >> 56 rounds Σ y_i / q_i in integers.
struct Reciprocal {
  u32 shift;
  u32 factor;

  static Reciprocal Of(u64 q) {
    const int shift = BitLength(q) - 28;
    return {static_cast<u32>(shift), static_cast<u32>(ShoupQuotient(1, q, 56 + shift))};
  }
};

// A failure that TypeScript reports under one of its error codes.
struct Failure : std::runtime_error {
  Failure(const char* error_code, const std::string& message) : std::runtime_error(message), code(error_code) {}
  const char* code;
};

using Counters = std::vector<std::pair<std::string, double>>;

class Card;

class Backend {
 public:
  explicit Backend(RingSpec spec) : ring_(std::move(spec)) {}
  virtual ~Backend() = default;
  const RingSpec& ring() const { return ring_; }
  // Null on the CPU.
  virtual Card* card() { return nullptr; }

  // The contents start undefined.
  virtual std::unique_ptr<Buffer> Allocate(Shape shape) = 0;
  virtual void Write(Buffer& buffer, std::size_t limb, const u64* words) = 0;
  // Whether a key can stay in its stored form, which `PackKey` then holds on to.
  virtual bool PacksKeys() const { return false; }
  virtual std::unique_ptr<Buffer> PackKey(Shape /*shape*/, StoredKey&& /*stored*/) { return nullptr; }
  // Runs tasks of the host's on all its threads.
  virtual void Spread(int count, const std::function<void(int)>& task) {
    ThreadPool(std::clamp<int>(static_cast<int>(std::thread::hardware_concurrency()), 1, std::max(1, count)))
        .For(count, task);
  }
  virtual void Read(const Buffer& buffer, std::size_t limb, u64* words) = 0;
  // Sets one item of `out`, which has one polynomial, from the n integer coefficients of a polynomial in X^(N / n).
  // n is `out.shape.words` or N.
  virtual void Lift(Buffer& out, int item, const std::vector<std::int64_t>& coefficients) = 0;
  virtual void InverseNtt(Buffer& out, const Buffer& in) = 0;
  virtual void SumProducts(Buffer& out, const ProductSum& sum) = 0;
  virtual void SwitchKeys(const std::vector<Buffer*>& outs, const KeySwitch& request) = 0;
  // A card encodes and multiplies in two steps instead.
  virtual void Weigh(const Weighing& /*request*/) { throw std::invalid_argument("Only the CPU weighs in one step."); }
  // Divides by the primes that `out` lacks among the special ones and the first `limbs` of `in`, and rounds.
  virtual void Divide(Buffer& out, const Buffer& in, int limbs) = 0;
  // Makes the sum with one limb more than `out`, relinearizes it if there is a key, and divides by that limb's prime.
  virtual void Rescale(Buffer& out, const ProductSum& sum, const Buffer* key) = 0;
  // Takes the first limb of `in` as integers, and reduces them by all the primes of `out`.
  virtual void Raise(Buffer& out, const Buffer& in) = 0;
  // Waits for the work that is queued, and reports totals so far.
  virtual Counters Finish() = 0;

 private:
  const RingSpec ring_;
};

}  // namespace ciphermax
