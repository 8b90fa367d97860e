// The NTT's arithmetic, in integers or, where the host defines DOUBLES as 1, in doubles. Both are exact, so they give
// the same residues. A Value stands for a residue, and its bits lie in memory between the two passes.

#if DOUBLES
#ifndef __CUDACC__
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
#pragma OPENCL FP_CONTRACT OFF
#endif

// Signed integers within ±4q, for primes below 2^50. A twiddle holds the bits of w, within ±q/2, and of w / q.
typedef double Value;

struct Field {
  double q, reciprocal;
};

#define TWO_52 4503599627370496.0
// Adding this rounds anything within ±2^51 to an integer.
#define ROUNDER (1.5 * TWO_52)

INLINE Value from_bits(u64 bits) { return as_double(bits); }
INLINE u64 bits_of(Value x) { return as_ulong(x); }
// From a residue.
INLINE Value enter(u64 x) { return as_double(x | as_ulong(TWO_52)) - TWO_52; }

// The first twiddle is 1.
INLINE struct Field field_of(u64 q, global const struct Multiplier* twiddles) {
  const struct Field field = {enter(q), as_double(twiddles[0].quotient)};
  return field;
}

// To a hair over ±q/2.
INLINE Value shrink(Value x, struct Field f) { return fma(ROUNDER - fma(x, f.reciprocal, ROUNDER), f.q, x); }

// To ±5q/8, since the quotient is off by at most 1/2 + |x| / 2^55. The last term is what the product rounded away.
INLINE Value times(Value x, struct Multiplier twiddle, struct Field f) {
  const double w = as_double(twiddle.value), product = x * w;
  return fma(ROUNDER - fma(x, as_double(twiddle.quotient), ROUNDER), f.q, product) + fma(x, w, -product);
}

// To [0, 2q).
INLINE u64 leave(Value x, struct Field f) { return as_ulong(shrink(x, f) + (f.q + TWO_52)) ^ as_ulong(TWO_52); }

// `step` counts the stages of a round, of which there are at most three. Values stay within ±(1/2 + 3 · 5/8)q.
INLINE void forward_butterfly(Value* x, Value* y, struct Multiplier w, struct Field f, u32 step) {
  const Value left = step == 0 ? shrink(*x, f) : *x, right = times(*y, w, f);
  *x = left + right;
  *y = left - right;
}

// No two stages in a row leave their sums to grow, so a difference stays within ±4 · 5q/8.
INLINE void inverse_butterfly(Value* x, Value* y, struct Multiplier w, struct Field f, u32 step) {
  const Value sum = *x + *y, difference = *y - *x;
  *x = step == 1 ? sum : shrink(sum, f);
  *y = times(difference, w, f);
}

#else

// Harvey's butterflies. Forward values stay in [0, 4q), and inverse ones in [0, 2q).
typedef u64 Value;

struct Field {
  u64 q;
};

INLINE Value from_bits(u64 bits) { return bits; }
INLINE u64 bits_of(Value x) { return x; }
INLINE Value enter(u64 x) { return x; }

INLINE struct Field field_of(u64 q, global const struct Multiplier* twiddles) {
  const struct Field field = {q};
  return field;
}

INLINE Value times(Value x, struct Multiplier twiddle, struct Field f) { return multiply(x, twiddle, f.q); }
INLINE u64 leave(Value x, struct Field f) { return below(x, 2 * f.q); }

INLINE void forward_butterfly(Value* x, Value* y, struct Multiplier w, struct Field f, u32 step) {
  const Value left = below(*x, 2 * f.q), right = times(*y, w, f);
  *x = left + right;
  *y = left + 2 * f.q - right;
}

INLINE void inverse_butterfly(Value* x, Value* y, struct Multiplier w, struct Field f, u32 step) {
  const Value difference = *y + 2 * f.q - *x;
  *x = below(*x + *y, 2 * f.q);
  *y = times(difference, w, f);
}

#endif
