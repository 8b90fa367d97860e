// The kernels that each instruction set provides for one prime. They read and write canonical residues.
//
// Files built with vector flags include this header, so it holds plain data only: an inline function compiled there
// could be the copy that the linker keeps, and then run on a processor without those instructions.
#pragma once

#include <cstdint>

namespace ciphermax {

using u32 = std::uint32_t;
using u64 = std::uint64_t;
using u128 = unsigned __int128;

// Words that an element-wise step handles at a time, so that its operands stay in the first-level cache.
constexpr int kTile = 256;

// How a kernel set wants a constant factor w: with Shoup's quotient at 64 or 52 bits, or as a double in ±q/2.
enum class FactorFormat { kShoup64, kShoup52, kDouble };

struct Factor {
  u64 value;
  u64 quotient;
};

// Powers of the root of unity, in bit-reversed order.
struct Twiddles {
  const u64* values;
  const u64* quotients;
};

struct Prime {
  u64 q;
  int bits;
  int log_degree;
  Twiddles forward;
  Twiddles inverse;
  Factor one, two30, two52, two60, two64;  // Powers of two modulo q, which fold long sums.
};

// The inverse NTT's last stage multiplies sums and differences by these. They carry 1/N and any factor wanted.
struct FinalFactors {
  Factor sum;
  Factor difference;
};

struct VectorTerm {
  const u64* a;
  const u64* b;
};

// Each word of b serves 2^shift words of a, with shift at least 3.
struct RunTerm {
  const u64* a;
  const u64* b;
  int shift;
};

struct ScalarTerm {
  const u64* a;
  u64 b;
};

// constant + Σ a·b over one tile. Each b is below q, and each a below 2^operand_bits.
struct Dot {
  const VectorTerm* vectors;
  int vector_count;
  const RunTerm* runs;
  int run_count;
  const ScalarTerm* scalars;
  int scalar_count;
  u64 constant;
  int operand_bits;
};

struct QuotientTerm {
  const u64* y;
  u32 shift;
  u32 factor;
};

struct Kernels {
  FactorFormat format;
  void (*forward_ntt)(u64* out, const u64* in, const Prime& prime);
  void (*inverse_ntt)(u64* out, const u64* in, const Prime& prime, const FinalFactors& factors);
  void (*dot)(u64* out, const Dot& dot, const Prime& prime);
  // out = a · factor + b, over `words` words.
  void (*scale_add)(u64* out, const u64* a, Factor factor, const u64* b, int words, const Prime& prime);
  // The v of basis conversion, over one tile.
  void (*quotient)(u64* out, const QuotientTerm* terms, int count);
  // out[i] = in[sources[i]] over one tile. An automorphism maps aligned blocks onto aligned blocks.
  void (*permute)(u64* out, const u64* in, const u32* sources);
};

// A number is the most bits that the set's primes may have. Smaller primes leave room to reduce less often.
extern const Kernels kPortable60;
extern const Kernels kAvx2For48, kAvx2For50;
extern const Kernels kIfma48, kIfma50;
extern const Kernels kAvx512For60;

}  // namespace ciphermax
