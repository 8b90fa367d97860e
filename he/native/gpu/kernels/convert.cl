// Basis conversion of every digit of every row, and the first pass of the forward NTT of its results. The grid is
// tiles × converters × rows, so the sources of a row stay in the cache while all their targets are made.

// So many words share the reading of each weight.
#define AT_ONCE (OWN_WORDS < 4 ? OWN_WORDS : 4)
#define FOR_SOME(k) _Pragma("unroll") for (u32 k = 0; k < AT_ONCE; k++)

KERNEL(convert_columns) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  global const struct ConvertTask* task = (global const struct ConvertTask*)(tasks + at);
  global const struct Converter* converter =
      (global const struct Converter*)(pointer(&slabs, task->converters) + get_group_id(1) * task->stride);
  global const struct Source* sources = (global const struct Source*)(converter + 1);
  global const u64* in = limb_of_row(&slabs, &task->in, get_group_id(2), converter->in);
  global u64* out = limb_of_row(&slabs, &task->out, get_group_id(2), converter->out);
  const u32 count = converter->sources, targets = converter->targets;
  const struct Modulus first = moduli[converter->primes[0]], second = moduli[converter->primes[1]];

  _Pragma("unroll 1") for (u32 own = 0; own < OWN_WORDS; own += AT_ONCE) {
    struct Sum sums[AT_ONCE][kTargets];
    u64 quotients[AT_ONCE];
    FOR_SOME(k) {
      sums[k][0] = sums[k][1] = sum_of(0);
      quotients[k] = (u64)1 << 55;
    }
    _Pragma("unroll 1") for (u32 i = 0; i <= count; i++) {
      const u32 shift = sources[i].shift, factor = sources[i].factor;
      FOR_SOME(k) {
        const u64 y = i < count ? in[i * N + column_place(OWN(own + k))] : quotients[k] >> 56;
        quotients[k] += (u64)(u32)(y >> shift) * factor;
        accumulate(&sums[k][0], y, sources[i].weights[0], first.q);
        accumulate(&sums[k][1], y, sources[i].weights[1], second.q);
      }
    }
    // The second target waits its turn in the place of its result.
    FOR_SOME(k) {
      tile[slot(OWN(own + k))] = enter(reduce_scaled(sums[k][0], first));
      if (targets > 1) out[N + column_place(OWN(own + k))] = reduce_scaled(sums[k][1], second);
    }
  }

  _Pragma("unroll 1") for (u32 t = 0; t < targets; t++) {
    if (t > 0) FOR_TILE(i) tile[slot(i)] = enter(out[t * N + column_place(i)]);
    const struct Pass pass = open_pass(moduli, converter->primes[t], true);
    begin_forward(tile, &pass, out + t * N);
  }
}
