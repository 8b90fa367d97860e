// Addresses and modular arithmetic, for primes of up to 60 bits. The host defines LOG_N, PRIMES, PRIME_BITS (of the
// largest), GROUP (the work-group size), LOG_TILE (the words of an NTT that a group holds in local memory) and DOUBLES.
// The kernels are OpenCL C, and behind cuda/prelude.cu they are CUDA too. After a change, run "npm run build:ptx".

#define N (1u << LOG_N)

#ifdef __CUDACC__
#define INLINE static inline
#define SHARED __shared__
#define CONSTANT __constant__ const
#define ENTRY(groups) extern "C" __global__ __launch_bounds__(GROUP, groups) void
#else
#define INLINE static inline __attribute__((always_inline))
#define SHARED local
#define CONSTANT __constant
#define ENTRY(groups) kernel __attribute__((reqd_work_group_size(GROUP, 1, 1))) void
#endif

// Every kernel has these arguments. Its task starts `at` words into `tasks`. CUDA's assembler leaves room for so many
// `groups` on a multiprocessor. With 0 it chooses, and may then spill registers to make room for more.
#define KERNEL_IN(name, groups)                                                                               \
  ENTRY(groups)                                                                                               \
  name(global u64* slab0, global u64* slab1, global u64* slab2, global u64* slab3, global u64* slab4,         \
       global u64* slab5, global u64* slab6, global u64* slab7, global const struct Modulus* restrict moduli, \
       global const u64* restrict tasks, u32 at)
#define KERNEL(name) KERNEL_IN(name, 0)
#define SLABS \
  { slab0, slab1, slab2, slab3, slab4, slab5, slab6, slab7 }

struct Slabs {
  global u64 *s0, *s1, *s2, *s3, *s4, *s5, *s6, *s7;
};

#ifdef __CUDACC__
INLINE u64* pointer(const struct Slabs* slabs, u64 address) { return slabs->s0 + address; }
#else
// A tree of selections keeps the slabs in registers, where indexing an array would put them in memory. All are read
// first, since a compiler may turn a choice between reads into a read from a chosen address.
INLINE global u64* pointer(const struct Slabs* slabs, u64 address) {
  const u32 slab = address >> kSlabShift;
  global u64 *s0 = slabs->s0, *s1 = slabs->s1, *s2 = slabs->s2, *s3 = slabs->s3;
  global u64 *s4 = slabs->s4, *s5 = slabs->s5, *s6 = slabs->s6, *s7 = slabs->s7;
  global u64* low = slab & 2 ? (slab & 1 ? s3 : s2) : (slab & 1 ? s1 : s0);
  global u64* high = slab & 2 ? (slab & 1 ? s7 : s6) : (slab & 1 ? s5 : s4);
  return (slab & 4 ? high : low) + (address & (((u64)1 << kSlabShift) - 1));
}
#endif

INLINE global u64* limb_of_row(const struct Slabs* slabs, global const struct Rows* rows, u32 row, u64 limb) {
  return pointer(slabs, rows->address) + row * rows->stride + (limb << LOG_N);
}

// The word of an item's first polynomial that stands for place `word` at a prime.
INLINE global u64* word_of(const struct Slabs* slabs, global const struct Operand* operand, u32 item, u32 prime,
                           u32 word) {
  const u32 position = prime < operand->limbs ? prime : prime - operand->gap;
  return pointer(slabs, operand->address) + item * operand->item_stride + ((position * N + word) >> operand->shift);
}

INLINE global u64* limb_of(const struct Slabs* slabs, global const struct Operand* operand, u32 item, u32 poly,
                           u32 prime) {
  return word_of(slabs, operand, item, prime, 0) + poly * operand->poly_stride;
}

INLINE u32 prime_at(global const struct Operand* operand, u32 position) {
  return position < operand->limbs ? position : position + operand->gap;
}

// [0, 2·bound) to [0, bound).
INLINE u64 below(u64 x, u64 bound) { return min(x, x - bound); }

// Any x, to [0, 2q).
INLINE u64 multiply(u64 x, struct Multiplier w, u64 q) { return x * w.value - mul_hi(x, w.quotient) * q; }

// A sum of products. It is settled while its high word is below q.
struct Sum {
  u64 low, high;
};

INLINE struct Sum sum_of(u64 x) {
  const struct Sum sum = {x, 0};
  return sum;
}

// b is below q, and a is below twice any prime. A sum must be settled after at most 2^13 of these.
INLINE void accumulate(struct Sum* sum, u64 a, u64 b, u64 q) {
  const u64 low = a * b;
  sum->low += low;
  sum->high += mul_hi(a, b) + (sum->low < low);
  if (PRIME_BITS > 50) sum->high = below(sum->high, q);
}

INLINE void settle(struct Sum* sum, u64 q) {
  if (PRIME_BITS <= 50) sum->high = below(sum->high, q);
}

// Montgomery's reduction: the sum over 2^64, canonical.
INLINE u64 reduce_scaled(struct Sum sum, struct Modulus m) {
  settle(&sum, m.q);
  return below(sum.high + m.q - mul_hi(sum.low * m.inverse, m.q), m.q);
}

INLINE u64 reduce(struct Sum sum, struct Modulus m) {
  return below(multiply(reduce_scaled(sum, m), m.two64, m.q), m.q);
}
