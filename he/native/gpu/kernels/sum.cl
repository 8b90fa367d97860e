// Σ a·b + Σ scalar·term + constant, with each operand read once. The grid is words × items × limbs.

// Polynomials that the operand lacks are zero.
INLINE void load_polys(u64 polys[3], const struct Slabs* slabs, global const struct Operand* operand, u32 item,
                       u32 prime) {
  global const u64* word = word_of(slabs, operand, item, prime, get_global_id(0));
#pragma unroll
  for (u32 i = 0; i < 3; i++) polys[i] = i < operand->polys ? word[i * operand->poly_stride] : 0;
}

KERNEL(sum_products) {
  const struct Slabs slabs = SLABS;
  global const struct SumTask* task = (global const struct SumTask*)(tasks + at);
  global const struct Operand* factors = (global const struct Operand*)(task + 1);
  global const struct Operand* terms = factors + 2 * task->products;
  const u32 width = get_global_size(2), position = get_global_id(2), prime = prime_at(&task->out, position);
  global const u64* scalars = (global const u64*)(terms + task->terms) + position;
  const struct Modulus m = moduli[prime];

  struct Sum sums[3] = {{scalars[task->terms * width], 0}, {0, 0}, {0, 0}};
  u64 a[3], b[3];
  for (u32 item = get_global_id(1); item < get_global_id(1) + task->folded; item++) {
    for (global const struct Operand* pair = factors; pair != terms; pair += 2) {
      load_polys(a, &slabs, pair, item, prime);
      load_polys(b, &slabs, pair + 1, item, prime);
#pragma unroll
      for (u32 i = 0; i < 3; i++) {
#pragma unroll
        for (u32 j = 0; j < 3; j++) {
          if (i + j < 3 && i < pair[0].polys && j < pair[1].polys) accumulate(&sums[i + j], a[i], b[j], m.q);
        }
      }
    }
    for (u32 t = 0; t < task->terms; t++) {
      load_polys(a, &slabs, terms + t, item, prime);
#pragma unroll
      for (u32 i = 0; i < 3; i++) {
        if (i < terms[t].polys) accumulate(&sums[i], a[i], scalars[t * width], m.q);
      }
    }
  }

  global u64* out = word_of(&slabs, &task->out, get_global_id(1), prime, get_global_id(0));
#pragma unroll
  for (u32 i = 0; i < 3; i++) {
    if (i < task->out.polys) out[i * task->out.poly_stride] = reduce(sums[i], m);
  }
}
