// What the host tells a kernel. This file is compiled as C++ and as OpenCL C, and every field is one 64-bit word, so
// both see the same layout.
#ifdef __OPENCL_VERSION__
typedef uint u32;
typedef ulong u64;
#else
#pragma once

#include "../modular.hpp"

namespace ciphermax::gpu {
#endif

enum {
  // OpenCL 1.2 cannot keep pointers in memory. So that one launch can have any number of operands, every kernel gets
  // all slabs of the pool, and an address is a slab's number above a word's place in that slab. With CUDA it is the
  // distance in words from the first slab.
  kSlabs = 8,
  kSlabShift = 48,
  // The most results of one `weigh_steps`, whose sums stay in registers.
  kWeighedRows = 8,
  // The targets of one work-group of `convert_columns`.
  kTargets = 2,
};

// A constant factor with its companion in Shoup's multiplication.
struct Multiplier {
  u64 value, quotient;
};

// The table on the device has one of these for each prime, and then N twiddles for each.
struct Modulus {
  u64 q;
  u64 inverse;  // q^-1 mod 2^64
  struct Multiplier two64;
};

// Rows of limbs, `stride` words apart. A row is one polynomial of one item.
struct Rows {
  u64 address, stride;
};

// A buffer, with its limbs found by prime: primes from `limbs` on stand `gap` places earlier. Its limbs have
// N >> shift words. One of no polynomials is absent.
struct Operand {
  u64 address, item_stride, poly_stride, polys, limbs, gap, shift;
};

struct NttTask {
  struct Rows in, out;
  u64 limbs;   // The address of an NttLimb for each limb of a row of `out`.
  u64 shift;   // The forward transform keeps one word in 2^shift.
  u64 spread;  // Its integers are the coefficients of a polynomial in X^(2^spread).
  u64 adds;    // The forward transform adds factor · addend, from the limb at the result's place.
  struct Rows addend;
};

// `in` counts limbs in a row. The inverse transform multiplies by the factor, which must carry 1/N.
struct NttLimb {
  u64 prime, in;
  struct Multiplier factor;
};

// Converters lie `stride` words apart.
struct ConvertTask {
  struct Rows in, out;
  u64 converters, stride;
};

// From a run of limbs to a few others. Followed by a Source for each source, and one for the quotient.
struct Converter {
  u64 in, sources, out, targets, primes[kTargets];
};

// The source's `Reciprocal`, and its weight at each target, times 2^64.
struct Source {
  u64 shift, factor, weights[kTargets];
};

// Followed by two Operands for each product, one for each term, and then the scalars of `ProductSum`.
struct SumTask {
  struct Operand out;
  u64 folded, products, terms;
  // The result's polynomials and limbs from these on also go there, through the first pass of the inverse NTT.
  u64 first_poly, first_limb;
  struct Rows begun;
};

struct RelinearizeTask {
  struct Operand pending, key;
  struct Rows digits;  // As in SwitchTask, but before the last pass of their NTT.
  u64 digit_size;
  // The result's limbs that a rescaling keeps, and the others after the first pass of the inverse NTT.
  struct Rows kept, begun;
};

// Followed by the Steps, an Operand for each result, and a row of weights for each result if there are any.
struct SwitchTask {
  struct Operand input, addend;
  struct Operand switched;  // The polynomial that the digits were cut from.
  struct Rows digits;       // Digit after digit, each at the primes that are not its own.
  u64 divided;              // The input has special primes.
  u64 digit_size, steps, results, weights;
};

struct Step {
  u64 galois;
  struct Operand key;
};

// A table of `count` numbers of `width` bytes. One of no numbers is absent.
struct Numbers {
  u64 address, count, width;
};

// Followed by the Offsets of each plaintext. The first fields are those of `Gather`.
struct EncodeTask {
  struct Numbers values, gains, inputs, outputs;
  u64 width, row_bits, rotation, log_period;
  u64 low, stages;  // This launch takes the stages on so many bits of a slot's number, from `low` up.
  u64 factor;       // The bits of a double.
  u64 twiddles;     // For blocks of 2h slots, a cosine and a sine for each of h places, from pair h on.
  u64 work, integers;
};

struct Offsets {
  u64 real, imaginary, has_imaginary;
};

// Followed by a UniformLimb for each work-group. A word holds 32 bits.
struct ExpandTask {
  u64 round_keys[60], round_table[256];
};

struct UniformLimb {
  u64 address, prime, stream, mask;
};

#ifndef __OPENCL_VERSION__
}  // namespace ciphermax::gpu
#endif
