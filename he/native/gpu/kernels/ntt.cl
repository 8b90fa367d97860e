// The NTT in two passes through local memory. A limb is seen as a matrix of 2^COLUMN_STAGES rows: one pass transforms
// its columns, several neighbours to a work-group, and the other its rows. Both touch global memory in runs of
// adjacent words. The grid is tiles × rows of the task × limbs, so groups that share twiddles run close in time.

#define TILE (1u << LOG_TILE)
#define COLUMN_STAGES ((LOG_N - 1) / 2)
#define ROW_STAGES (LOG_N - COLUMN_STAGES)
#define LOG_COLUMNS (LOG_TILE - COLUMN_STAGES)
#define FOR_TILE(i) for (u32 i = get_local_id(0); i < TILE; i += GROUP)

// What a work-group needs of its task.
struct Pass {
  global const struct NttTask* task;
  global const struct NttLimb* limb;
  global const struct Multiplier* twiddles;
  u64 q;
  struct Field field;
  // The butterfly between places i and i + 2^b of the tile takes twiddle (origin + i) >> (b + 1). An inverse twiddle
  // is minus the forward one at the mirrored place of its stage, so one table serves both directions.
  u32 origin, mirror;
};

INLINE struct Pass open_pass(global const struct Modulus* moduli, global const u64* words, bool columns) {
  global const struct NttTask* task = (global const struct NttTask*)words;
  global const struct NttLimb* limb = (global const struct NttLimb*)(task + 1) + get_group_id(2);
  global const struct Multiplier* twiddles =
      (global const struct Multiplier*)(moduli + PRIMES) + (limb->prime << LOG_N);
  const u64 q = moduli[limb->prime].q;
  const u32 origin = columns ? TILE : N + get_group_id(0) * TILE;
  const struct Pass pass = {task, limb, twiddles, q, field_of(q, twiddles), origin, columns ? TILE - 1 : N - 1};
  return pass;
}

// Where word i of a tile lies in the limb.
INLINE u32 row_place(u32 i) { return get_group_id(0) * TILE + i; }
INLINE u32 column_place(u32 i) {
  return (i >> LOG_COLUMNS << ROW_STAGES) + (get_group_id(0) << LOG_COLUMNS) + (i & ((1 << LOG_COLUMNS) - 1));
}

// Where it lies in local memory. The strides of the rounds below then fall on different banks.
INLINE u32 slot(u32 i) { return i ^ (i >> 3 & 15); }

// One to three stages in registers, on the bits of the tile's places from `bit` up.
INLINE void run_round(local Value* tile, const struct Pass* pass, u32 bit, u32 stages, bool forward) {
  for (u32 t = get_local_id(0); t < TILE >> stages; t += GROUP) {
    const u32 first = (t >> bit << (bit + stages)) | (t & ((1 << bit) - 1));
    Value x[8];
#pragma unroll
    for (u32 j = 0; j < 8; j++) x[j] = j >> stages ? 0 : tile[slot(first + (j << bit))];
#pragma unroll
    for (u32 step = 0; step < 3; step++) {
      const u32 stage = forward ? 2 - step : step;
#pragma unroll
      for (u32 j = 0; j < 8; j++) {
        if (stage >= stages || j >> stages || j >> stage & 1) continue;
        const u32 place = (pass->origin + first + (j >> stage << (stage + bit))) ^ (forward ? 0 : pass->mirror);
        const struct Multiplier w = pass->twiddles[place >> (bit + stage + 1)];
        if (forward) {
          forward_butterfly(&x[j], &x[j | 1 << stage], w, pass->field, stages - 1 - stage);
        } else {
          inverse_butterfly(&x[j], &x[j | 1 << stage], w, pass->field, stage);
        }
      }
    }
#pragma unroll
    for (u32 j = 0; j < 8; j++) {
      if (j >> stages == 0) tile[slot(first + (j << bit))] = x[j];
    }
  }
}

// Three to nine stages, in three rounds.
INLINE void transform(local Value* tile, const struct Pass* pass, u32 bit, u32 stages, bool forward) {
  const u32 low = (stages + 2) / 3, middle = (stages + 1) / 3, high = stages / 3;
  barrier(CLK_LOCAL_MEM_FENCE);
  run_round(tile, pass, forward ? bit + low + middle : bit, forward ? high : low, forward);
  barrier(CLK_LOCAL_MEM_FENCE);
  run_round(tile, pass, bit + low, middle, forward);
  barrier(CLK_LOCAL_MEM_FENCE);
  run_round(tile, pass, forward ? bit : bit + low + middle, forward ? low : high, forward);
  barrier(CLK_LOCAL_MEM_FENCE);
}

INLINE global const u64* input_of(const struct Slabs* slabs, const struct Pass* pass) {
  return limb_of_row(slabs, &pass->task->in, get_group_id(1), pass->limb->in);
}

INLINE global u64* output_of(const struct Slabs* slabs, const struct Pass* pass) {
  return limb_of_row(slabs, &pass->task->out, get_group_id(1), 0) + (pass->limb->out << LOG_N >> pass->task->shift);
}

// A negative integer is its bits less 2^64.
INLINE u64 lift(u64 bits, struct Modulus m) {
  const struct Sum sum = {bits, (long)bits < 0 ? m.q - 1 : 0};
  return reduce(sum, m);
}

// A polynomial of few terms in X^(2^shift), by Horner's rule at each of its points. Most diagonals of a bootstrap are
// such, and this spares them the upload and the transform of N words.
KERNEL(evaluate_short) {
  const struct Slabs slabs = SLABS;
  const struct Pass pass = open_pass(moduli, tasks + at, false);
  const u32 words = N >> pass.task->shift, place = get_global_id(0);
  if (place >= words) return;
  global const u64* integers = input_of(&slabs, &pass);
  u64 value = 0;
  for (u32 i = words; i-- > 0;) {
    const Value scaled = times(enter(value), pass.twiddles[(words + place) / 2], pass.field);
    const u64 product = below(leave(scaled, pass.field), pass.q);
    value = below(lift(integers[i], moduli[pass.limb->prime]) + (place & 1 ? pass.q - product : product), pass.q);
  }
  output_of(&slabs, &pass)[place] = value;
}

KERNEL(forward_columns) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  const struct Pass pass = open_pass(moduli, tasks + at, true);
  global const u64* in = input_of(&slabs, &pass);
  FOR_TILE(i) {
    const u64 x = in[column_place(i)];
    tile[slot(i)] = enter(pass.task->lifts ? lift(x, moduli[pass.limb->prime]) : x);
  }
  transform(tile, &pass, LOG_COLUMNS, COLUMN_STAGES, true);
  global u64* out = output_of(&slabs, &pass);
  FOR_TILE(i) out[column_place(i)] = bits_of(tile[slot(i)]);
}

// Its addend completes a division, so ModDown and rescaling need no pass of their own.
KERNEL(forward_rows) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  const struct Pass pass = open_pass(moduli, tasks + at, false);
  global const u64* in = input_of(&slabs, &pass);
  FOR_TILE(i) tile[slot(i)] = from_bits(in[row_place(i)]);
  transform(tile, &pass, 0, ROW_STAGES, true);
  global const u64* addend = limb_of_row(&slabs, &pass.task->addend, get_group_id(1), pass.limb->out);
  global u64* out = output_of(&slabs, &pass);
  const u32 shift = pass.task->shift;
  FOR_TILE(i) {
    const u32 place = row_place(i);
    u64 x = leave(tile[slot(i)], pass.field);
    if (pass.task->adds) x = below(x + multiply(addend[place], pass.limb->factor, pass.q), 2 * pass.q);
    if (place >> shift << shift == place) out[place >> shift] = below(x, pass.q);
  }
}

KERNEL(inverse_rows) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  const struct Pass pass = open_pass(moduli, tasks + at, false);
  global const u64* in = input_of(&slabs, &pass);
  FOR_TILE(i) tile[slot(i)] = enter(in[row_place(i)]);
  transform(tile, &pass, 0, ROW_STAGES, false);
  global u64* out = output_of(&slabs, &pass);
  FOR_TILE(i) out[row_place(i)] = bits_of(tile[slot(i)]);
}

// Works in place, on the result of the rows.
KERNEL(inverse_columns) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  const struct Pass pass = open_pass(moduli, tasks + at, true);
  global u64* out = output_of(&slabs, &pass);
  FOR_TILE(i) tile[slot(i)] = from_bits(out[column_place(i)]);
  transform(tile, &pass, LOG_COLUMNS, COLUMN_STAGES, false);
  FOR_TILE(i) {
    const u64 x = leave(tile[slot(i)], pass.field);
    out[column_place(i)] = below(multiply(x, pass.limb->factor, pass.q), pass.q);
  }
}
