// Shape checks in front of every back end. They stay on in release builds: a wrong call throws and touches no memory.
#pragma once

#include <algorithm>
#include <stdexcept>

#include "../backend.hpp"

namespace ciphermax {

inline void Require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("Invalid call to the addon: ") + what + ".");
}

inline bool IsPrime(u64 q) {
  // Miller-Rabin with these bases is exact below 2^64.
  const int twos = __builtin_ctzll(q - 1);
  for (const u64 base : {2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37}) {
    u64 x = PowMod(base, (q - 1) >> twos, q);
    if (x == 1) continue;
    for (int i = 1; i < twos && x != q - 1; i++) x = MulMod(x, x, q);
    if (x != q - 1) return false;
  }
  return true;
}

inline void CheckRing(const RingSpec& ring) {
  Require(ring.log_degree >= 10 && ring.log_degree <= 16, "the degree must be 2^10 to 2^16");
  Require(ring.size() >= 1 && ring.size() <= 64, "a ring has 1 to 64 primes");
  for (const u64 q : ring.primes) {
    Require(BitLength(q) >= 32 && BitLength(q) <= 60, "a prime has 32 to 60 bits");
    Require(q % (u64{2} << ring.log_degree) == 1 && IsPrime(q), "each modulus must be a prime that is 1 mod 2N");
    Require(std::count(ring.primes.begin(), ring.primes.end(), q) == 1, "primes must differ");
  }
}

inline void CheckShape(const Shape& shape, const RingSpec& ring) {
  Require(shape.count >= 1 && shape.count <= 1024, "a stack has 1 to 1024 items");
  Require(shape.polys >= 1 && shape.polys <= 3, "an item has 1 to 3 polynomials");
  Require(shape.limbs >= 1 && shape.special >= 0 && shape.special <= ring.size() - shape.limbs, "too many limbs");
  const bool short_limbs = shape.words >= 1 && shape.words <= ring.degree() / 8 && ring.degree() % shape.words == 0;
  Require(shape.words == ring.degree() || short_limbs, "a limb has N words, or a power of two up to N/8");
}

inline void CheckFull(const Buffer& buffer, const RingSpec& ring) {
  Require(buffer.shape.words == ring.degree(), "this operand needs limbs of N words");
}

// The operand holds every prime of `out`, and one item or `count` of them.
inline void CheckCovers(const Buffer& operand, const Shape& out, int count, const RingSpec& ring) {
  Require(operand.shape.count == 1 || operand.shape.count == count, "stacks differ in size");
  for (int position = 0; position < out.width(); position++) {
    Require(operand.shape.Has(out.PrimeAt(position, ring), ring), "an operand lacks a prime of the result");
  }
}

inline void CheckSum(const Shape& out, const ProductSum& sum, const RingSpec& ring) {
  Require(out.count == 1 || out.count == sum.count, "the result has one item or all of them");
  for (const auto& [a, b] : sum.products) {
    CheckFull(*a, ring);
    CheckCovers(*a, out, sum.count, ring);
    CheckCovers(*b, out, sum.count, ring);
    Require(a->shape.polys + b->shape.polys - 1 <= out.polys, "a product has more polynomials than the result");
  }
  for (const Buffer* term : sum.terms) {
    CheckFull(*term, ring);
    CheckCovers(*term, out, sum.count, ring);
    Require(term->shape.polys <= out.polys, "a term has more polynomials than the result");
  }
  Require(sum.scalars.size() == (sum.terms.size() + 1) * out.width(), "scalars are missing");
  for (std::size_t i = 0; i < sum.scalars.size(); i++) {
    const int position = static_cast<int>(i % out.width());
    Require(sum.scalars[i] < ring.primes[out.PrimeAt(position, ring)], "a scalar is not reduced");
  }
}

inline void CheckRescale(const Shape& out, const ProductSum& sum, const Buffer* key, const RingSpec& ring) {
  Require(out.polys == 2 && out.special == 0 && out.limbs < ring.size(), "the result has the wrong shape");
  CheckSum({out.count, key != nullptr ? 3 : 2, out.limbs + 1, 0, out.words}, sum, ring);
  if (key == nullptr) return;
  CheckFull(*key, ring);
  Require(key->shape.polys == 2 && key->shape.special >= 1, "a key has the wrong shape");
  Require(key->shape.limbs > out.limbs, "a key is too short for this level");
}

inline void CheckSwitch(const Shape& out, const KeySwitch& request, const RingSpec& ring) {
  const Shape& in = request.input->shape;
  CheckFull(*request.input, ring);
  Require(out.polys == 2 && out.special >= 1 && out.count == in.count && in.polys >= 2, "wrong shape for a key switch");
  Require(in.special == 0 ? in.limbs >= out.limbs : in.special == out.special && in.limbs == out.limbs,
          "the input of a key switch has the wrong primes");
  Require(!request.steps.empty(), "a key switch needs a step");
  for (const SwitchStep& step : request.steps) {
    Require(step.galois % 2 == 1 && step.galois < 2U * ring.degree(), "a Galois element is odd and below 2N");
    if (step.key == nullptr) {
      Require(step.galois == 1 && in.polys == 2, "this step needs a key");
      continue;
    }
    const Shape& key = step.key->shape;
    CheckFull(*step.key, ring);
    Require(key.polys == 2 && key.special == out.special, "a key has the wrong special primes");
    Require(key.limbs >= out.limbs, "a key is too short for this level");
    Require(key.digit_size() == request.AnyKey()->shape.digit_size(), "keys differ in their digits");
  }
  for (const auto& row : request.weights) {
    Require(row.size() == request.steps.size(), "a row of weights needs one for each step");
    for (const Buffer* weight : row) {
      if (weight != nullptr) CheckCovers(*weight, out, 1, ring);
    }
  }
  if (request.addend == nullptr) return;
  CheckFull(*request.addend, ring);
  CheckCovers(*request.addend, out, out.count, ring);
  Require(request.weights.empty() && request.addend->shape.polys == 2, "wrong addend for a key switch");
}

}  // namespace ciphermax
