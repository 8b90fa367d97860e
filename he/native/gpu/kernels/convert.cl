// Basis conversion of every digit of every row in one launch: the quotient, the weighted sums and their reduction.
// The grid is words × rows × digits.

// Targets whose sums a work-item keeps in registers while the sources pass by.
#define TARGETS 4

KERNEL(convert_basis) {
  const struct Slabs slabs = SLABS;
  global const struct ConvertTask* task = (global const struct ConvertTask*)(tasks + at);
  global const struct Digit* digit = (global const struct Digit*)(task + 1) + get_global_id(2);
  global const u64* in = limb_of_row(&slabs, &task->in, get_global_id(1), digit->in) + get_global_id(0);
  global u64* out = limb_of_row(&slabs, &task->out, get_global_id(1), digit->out) + get_global_id(0);
  global const u64* reciprocals = tasks + at + digit->table;
  const u32 sources = digit->sources, targets = digit->targets;

  u64 quotient = (u64)1 << 55;
  for (u32 i = 0; i < sources; i++) quotient += (in[i * N] >> reciprocals[2 * i]) * reciprocals[2 * i + 1];
  quotient >>= 56;

  for (u32 first = 0; first < targets; first += TARGETS) {
    global const u64* rows = reciprocals + 2 * sources + first * (sources + 2);
    struct Sum sums[TARGETS] = {{0, 0}};
    for (u32 i = 0; i <= sources; i++) {
      const u64 y = i < sources ? in[i * N] : quotient;
#pragma unroll
      for (u32 t = 0; t < TARGETS; t++) {
        global const u64* row = rows + t * (sources + 2);
        if (first + t < targets) accumulate(&sums[t], y, row[1 + i], moduli[row[0]].q);
      }
    }
#pragma unroll
    for (u32 t = 0; t < TARGETS; t++) {
      if (first + t < targets) out[(first + t) * N] = reduce_scaled(sums[t], moduli[rows[t * (sources + 2)]]);
    }
  }
}
