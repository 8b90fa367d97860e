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
constexpr int kShortestNtt = 1024;

// Seen as rows, a limb's NTT has outer stages, which mix each column, and inner ones, which mix each row. So the inner
// stages can go with other work on a row, and the outer ones with a conversion of a strip of columns.
static constexpr int LogRowOf(int log_degree) { return log_degree < 11 ? 9 : log_degree < 14 ? log_degree - 2 : 12; }
constexpr int kStripWords = 1024;
// From this degree on, results are written past the caches. They would be gone from there before they are read.
constexpr int kLogStreamed = 16;
// See `Twist` in avx512/ifma.cpp.
constexpr int kLogTwisted = 9, kTwistWords = 32;

// Words that will be read or written soon: `count` chunks, `stride` words apart.
constexpr int kChunkWords = 64;
struct Chunks {
  const u64* first;
  int count, stride;
};

// Kernels leave the memory bus idle while they compute, so at each tick they fetch words of the next task.
struct Fetcher {
  static constexpr int kWhole = 256;
  const Chunks* present;  // The last of the list has no stride, and never ends.
  // In chunks times kWhole.
  u64 reached, pace;
  long ticks;
};

// How a kernel set wants a constant factor w: with Shoup's quotient at 64 or 52 bits, or as a double in ±q/2 with w/q.
enum class FactorFormat { kShoup64, kShoup52, kDouble };

struct Factor {
  u64 value;
  u64 quotient;
};

// Powers of the root of unity, in bit-reversed order.
struct Twiddles {
  const u64* values;
  const u64* quotients;
  const u64* twists;  // Only with kShoup52: for each node, a `Twist`.
};

struct Prime {
  u64 q;
  int bits;
  int log_degree;
  Twiddles forward;
  Twiddles inverse;
  Factor one, two30, two60, two64;  // Powers of two modulo q, which fold long sums.
  u64 two52;                        // Modulo q.
  u64 excess;                       // floor(2^(52 + bits) / q) − 2^52
};

// The inverse NTT's last stage multiplies sums and differences by these. They carry 1/N and any factor wanted.
struct FinalFactors {
  Factor sum;
  Factor difference;
};

struct VectorTerm {
  const u64 *a, *b;
};

// Each word of the limb b serves 2^shift words of a, with shift at least 3.
struct RunTerm {
  const u64 *a, *b;
  int shift;
};

struct ScalarTerm {
  const u64* a;
  u64 b;
};

template <class T>
struct Span {
  const T *first, *end;
};

// out = (constant + transformed + Σ a·b) · factor. `transformed` is null, or a limb from a lazy forward NTT.
struct Dot {
  u64* out;
  bool in_tile;  // The result holds only the present tile.
  Span<VectorTerm> vectors;
  Span<RunTerm> runs;
  Span<ScalarTerm> scalars;
  u64 constant;
  const u64* transformed;
  bool scaled;
  Factor factor;
};

// An automorphism keeps aligned blocks of any size together. Each block of eight words comes from one block, in the
// order of one of eight patterns.
struct BlockSource {
  std::uint16_t block, pattern;  // Where each starts.
};

// A step fetches what it permutes this many words ahead, so `sources` goes on that far past its end.
constexpr int kSwitchHeadStart = kTile;

struct Permutation {
  const BlockSource* sources;
  const u64* patterns;
};

// The two polynomials of a ciphertext or of a key's digit, at one prime.
struct LimbPair {
  const u64* polys[2];
};

// One step of a key switch at one prime: permutation(passed[p]) + Σ_d permutation(digits[d]) · key[d][p].
struct LimbStep {
  Permutation permutation;
  const u64* passed[2];  // Either may be null.
  const u64* const* digits;
  const LimbPair* key;  // For each digit, from the start of the span.
  int digit_count;
  bool fetches;  // Its words have not been expected.
};

// A weight of one step. Each of its words serves 2^shift words, where shift is zero or at least 3.
struct StepWeight {
  int step;
  const u64* words;
  int shift;
};

// A span of words, which are a multiple of kTile. It is the same span in every limb.
struct Words {
  int start, end;
};

// Switched steps that wait for their weights. Only the kernels know their form: 2 · steps words for each of a span.
struct Switched {
  u64* words;
  int steps;
};

struct PairProduct {
  LimbPair a, b;
};

struct PairTerm {
  LimbPair a;
  u64 scalar;
  bool in_tile;  // It holds only the present tile.
};

struct DigitTerm {
  const u64* digit;
  LimbPair key;  // From the start of the tile.
  bool in_tile;  // So is the digit.
};

// The first two polynomials of (constant + Σ a·b + Σ scalar·a + Σ digit·key + transformed) · factor. With a factor,
// `outs` hold `transformed` at first, as a lazy forward NTT left it.
struct PairSum {
  u64* outs[2];
  Span<PairProduct> products;
  Span<PairTerm> terms;
  Span<DigitTerm> digits;
  u64 constant;
  const Factor* factor;
};

// Basis conversion; backend.hpp defines y_i and v, and `Reciprocal` the shift and the factor.
constexpr int kConversionTile = 128;
constexpr int kMaxSources = 64;
constexpr int kMaxNarrowSources = 19;  // A key of one digit has up to 18 special primes, and a rescaling adds one.
constexpr int kTabledQuotients = 16;   // Two registers of AVX-512.

struct ConversionSource {
  const u64* y;
  u32 shift;
  u32 factor;
};

// A target's weights for Winograd's inner product and Montgomery's reduction: see avx512/paired_conversion.hpp.
struct PairedWeights {
  u64 weights[kMaxNarrowSources + 1];
  u64 low_starts[kTabledQuotients];  // One for each v.
  u64 past_table;                    // What a v past the table's end adds to the start at v − kTabledQuotients.
  u64 high_start;
  u64 inverse;  // Of q, modulo 2^52.
};

struct ConversionTarget {
  const Prime* prime;
  const u64* weights;  // One for each source, then one for v.
  // For a narrow task only.
  PairedWeights paired;
  double centered[kMaxNarrowSources + 1];  // The weights, in ±q/2.
};

struct ConversionTask {
  const ConversionSource* sources;
  int source_count;
  const ConversionTarget* targets;
  u64* const* outs;
  int target_count;
  int operand_bits;
  // Primes have at most 50 bits, and the sources are at most kMaxNarrowSources and add up to less than 2.875 · 2^52.
  bool narrow;
};

constexpr int kFewestEmbedded = 64;

// How slots become coefficients, with the factors of slot_twiddles.hpp.
struct Embedding {
  const double *cos, *sin;
  double scale, limit;
};

struct Kernels {
  FactorFormat format;
  // From `count` real parts and as many imaginary ones, which it overwrites. True if all results are below the limit.
  bool (*embed)(double* coefficients, double* slots, int count, const Embedding& embedding);
  // Rounds coefficients that are smaller than q − 1 and 2^50.
  void (*reduce)(u64* out, const double* coefficients, int count, u64 q);
  void (*forward_ntt)(u64* limb, const Prime& prime, Fetcher& fetcher);
  void (*inverse_ntt)(u64* out, const u64* in, const Prime& prime, const FinalFactors& factors, Fetcher& fetcher);
  // From a strip, which it overwrites, to those columns of a limb. The results of `convert` need not be canonical.
  void (*outer_forward)(u64* columns, u64* strip, const Prime& prime, Fetcher& fetcher);
  void (*inner_forward)(u64* limb, int row, const Prime& prime, bool lazy, Fetcher& fetcher);
  void (*inner_inverse)(u64* out, const u64* in, int row, const Prime& prime, Fetcher& fetcher);
  void (*outer_inverse)(u64* strip, const u64* columns, const Prime& prime, const FinalFactors& factors,
                        Fetcher& fetcher);
  // Over the tile at word `start`.
  void (*dot)(const Dot& dot, int start, const Prime& prime);
  // Σ y_i · weight_i + v · weight for every target, over a strip. Targets may overwrite sources.
  void (*convert)(const ConversionTask& task, Fetcher& fetcher);
  // Over the tile at word `start`.
  void (*sum_pairs)(const PairSum& sum, int start, const Prime& prime, Fetcher& fetcher);
  // outs = addends + Σ steps. The addends are two limbs or null, and may be the results.
  void (*sum_steps)(u64* const* outs, const u64* const* addends, Span<LimbStep> steps, Words span, const Prime& prime,
                    Fetcher& fetcher);
  void (*keep_step)(Switched kept, int index, const LimbStep& step, Words span, const Prime& prime, Fetcher& fetcher);
  // outs = Σ weight · its step.
  void (*weigh_steps)(u64* const* outs, Switched kept, Span<StepWeight> weights, Words span, const Prime& prime,
                      Fetcher& fetcher);
};

// A number is the most bits that the set's primes may have. Smaller primes leave room to reduce less often.
extern const Kernels kPortable60;
extern const Kernels kAvx2For48, kAvx2For50;
extern const Kernels kIfma48, kIfma50;
extern const Kernels kAvx512For60;

}  // namespace ciphermax
