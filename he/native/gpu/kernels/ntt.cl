// The NTT in two passes through local memory. A limb is seen as a matrix of 2^COLUMN_STAGES rows: one pass transforms
// its columns, several neighbours to a work-group, and the other its rows. Both touch global memory in runs of
// adjacent words. The grid is tiles × rows of the task × limbs, so groups that share twiddles run close in time.

#define TILE (1u << LOG_TILE)
#define COLUMN_STAGES ((LOG_N - 1) / 2)
#define ROW_STAGES (LOG_N - COLUMN_STAGES)
#define LOG_COLUMNS (LOG_TILE - COLUMN_STAGES)
#define FOR_TILE(i) for (u32 i = get_local_id(0); i < TILE; i += GROUP)
// The same words, for arrays that stay in registers. OWN(k) is the place in the tile.
#define OWN_WORDS (TILE / GROUP)
#if OWN_WORDS > 16 || (!defined(__CUDACC__) && (defined(__x86_64__) || defined(__aarch64__)))
// Here they would not, and unrolling would only keep the compiler busy.
#define FOR_OWN(k) _Pragma("unroll 1") for (u32 k = 0; k < OWN_WORDS; k++)
#else
#define FOR_OWN(k) _Pragma("unroll") for (u32 k = 0; k < OWN_WORDS; k++)
#endif
#define OWN(k) (get_local_id(0) + (k)*GROUP)

// What a work-group needs to transform its tile.
struct Pass {
  global const struct Multiplier* twiddles;
  u64 q;
  struct Field field;
  // The butterfly between places i and i + 2^b of the tile takes twiddle (origin + i) >> (b + 1). An inverse twiddle
  // is minus the forward one at the mirrored place of its stage, so one table serves both directions.
  u32 origin, mirror;
};

INLINE struct Pass open_pass(global const struct Modulus* moduli, u64 prime, bool columns) {
  global const struct Multiplier* twiddles = (global const struct Multiplier*)(moduli + PRIMES) + (prime << LOG_N);
  const u64 q = moduli[prime].q;
  const u32 origin = columns ? TILE : N + get_group_id(0) * TILE;
  const struct Pass pass = {twiddles, q, field_of(q, twiddles), origin, columns ? TILE - 1 : N - 1};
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

// The first pass of each direction, on a tile that has been filled. Other kernels end with these.
INLINE void begin_forward(local Value* tile, const struct Pass* pass, global u64* out) {
  transform(tile, pass, LOG_COLUMNS, COLUMN_STAGES, true);
  FOR_TILE(i) out[column_place(i)] = bits_of(tile[slot(i)]);
}

INLINE void begin_inverse(local Value* tile, const struct Pass* pass, global u64* out) {
  transform(tile, pass, 0, ROW_STAGES, false);
  FOR_TILE(i) out[row_place(i)] = bits_of(tile[slot(i)]);
}

// The last pass of the forward direction, which leaves its result in the tile.
INLINE void end_forward(local Value* tile, const struct Pass* pass, global const u64* in) {
  FOR_TILE(i) tile[slot(i)] = from_bits(in[row_place(i)]);
  transform(tile, pass, 0, ROW_STAGES, true);
}

// What a work-group needs of an NttTask.
struct Ntt {
  global const struct NttTask* task;
  global const struct NttLimb* limb;
  struct Pass pass;
  global const u64* in;  // The row.
  global u64* out;       // The limb.
};

INLINE struct Ntt open_ntt(const struct Slabs* slabs, global const struct Modulus* moduli, global const u64* words,
                           bool columns) {
  global const struct NttTask* task = (global const struct NttTask*)words;
  global const struct NttLimb* limb = (global const struct NttLimb*)pointer(slabs, task->limbs) + get_group_id(2);
  const u32 row = get_group_id(1);
  const struct Ntt ntt = {task, limb, open_pass(moduli, limb->prime, columns), limb_of_row(slabs, &task->in, row, 0),
                          limb_of_row(slabs, &task->out, row, 0) + ((u64)get_group_id(2) << LOG_N >> task->shift)};
  return ntt;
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
  const struct Ntt ntt = open_ntt(&slabs, moduli, tasks + at, false);
  const struct Pass pass = ntt.pass;
  const u32 words = N >> ntt.task->shift, place = get_global_id(0);
  if (place >= words) return;
  u64 value = 0;
  for (u32 i = words; i-- > 0;) {
    const Value scaled = times(enter(value), pass.twiddles[(words + place) / 2], pass.field);
    const u64 product = below(leave(scaled, pass.field), pass.q);
    value = below(lift(ntt.in[i], moduli[ntt.limb->prime]) + (place & 1 ? pass.q - product : product), pass.q);
  }
  ntt.out[place] = value;
}

// Of signed integers. Residues begin their transform in `convert_columns`.
KERNEL(forward_columns) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  const struct Ntt ntt = open_ntt(&slabs, moduli, tasks + at, true);
  const struct Modulus m = moduli[ntt.limb->prime];
  const u32 spread = ntt.task->spread;
  FOR_TILE(i) {
    const u32 place = column_place(i);
    tile[slot(i)] = enter(place >> spread << spread == place ? lift(ntt.in[place >> spread], m) : 0);
  }
  begin_forward(tile, &ntt.pass, ntt.out);
}

// Its addend completes a division, so ModDown and rescaling need no pass of their own.
KERNEL(forward_rows) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  const struct Ntt ntt = open_ntt(&slabs, moduli, tasks + at, false);
  end_forward(tile, &ntt.pass, ntt.in + get_group_id(2) * N);
  global const u64* addend = limb_of_row(&slabs, &ntt.task->addend, get_group_id(1), get_group_id(2));
  const u32 shift = ntt.task->shift;
  const u64 q = ntt.pass.q;
  u64 x[OWN_WORDS];
  FOR_OWN(k) x[k] = leave(tile[slot(OWN(k))], ntt.pass.field);
  // No store lies among these loads, so that all are under way at once.
  if (ntt.task->adds) {
    const struct Multiplier factor = ntt.limb->factor;
    FOR_OWN(k) x[k] = below(x[k] + multiply(addend[row_place(OWN(k))], factor, q), 2 * q);
  }
  FOR_OWN(k) {
    const u32 place = row_place(OWN(k));
    if (place >> shift << shift == place) ntt.out[place >> shift] = below(x[k], q);
  }
}

KERNEL(inverse_rows) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  const struct Ntt ntt = open_ntt(&slabs, moduli, tasks + at, false);
  global const u64* in = ntt.in + ntt.limb->in * N;
  FOR_TILE(i) tile[slot(i)] = enter(in[row_place(i)]);
  begin_inverse(tile, &ntt.pass, ntt.out);
}

// Works in place, on the result of the rows.
KERNEL(inverse_columns) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  const struct Ntt ntt = open_ntt(&slabs, moduli, tasks + at, true);
  const struct Multiplier factor = ntt.limb->factor;
  const u64 q = ntt.pass.q;
  FOR_TILE(i) tile[slot(i)] = from_bits(ntt.out[column_place(i)]);
  transform(tile, &ntt.pass, LOG_COLUMNS, COLUMN_STAGES, false);
  FOR_TILE(i) ntt.out[column_place(i)] = below(multiply(leave(tile[slot(i)], ntt.pass.field), factor, q), q);
}
