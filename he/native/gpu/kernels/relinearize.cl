// The middle of a rescaling with a key: the last pass of the digits' NTT, their products with the key, and the first
// pass of the inverse NTT of the limbs that will be divided away. The grid is tiles × items × limbs.

// Adds a digit, which lies in the tile, times its part of the key.
INLINE void add_digit(struct Sum sums[2][OWN_WORDS], local const Value* tile, const struct Pass* pass,
                      global const u64* key, u64 poly_stride) {
  FOR_OWN(k) {
    const u64 x = leave(tile[slot(OWN(k))], pass->field);
    accumulate(&sums[0][k], x, key[row_place(OWN(k))], pass->q);
    accumulate(&sums[1][k], x, key[poly_stride + row_place(OWN(k))], pass->q);
  }
}

KERNEL(relinearize) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  global const struct RelinearizeTask* task = (global const struct RelinearizeTask*)(tasks + at);
  const u32 item = get_group_id(1), position = get_group_id(2), width = get_global_size(2);
  const u32 limbs = task->pending.limbs, size = task->digit_size;
  const u32 prime = position < limbs ? position : position + PRIMES - width;
  const struct Pass pass = open_pass(moduli, prime, false);
  const u64 key_stride = task->key.poly_stride;

  // At a special prime the first two polynomials are zero, since they count as P times themselves, and no digit is the
  // last one as it is.
  const u32 digits = (limbs - 1) / size + 1, own = position < limbs ? position / size : digits;
  struct Sum sums[2][OWN_WORDS];
  FOR_OWN(k) sums[0][k] = sums[1][k] = sum_of(0);
  if (own < digits) {
    global const u64* in = limb_of(&slabs, &task->pending, item, 0, prime);
    const u64 in_stride = task->pending.poly_stride;
    FOR_OWN(k) {
      sums[0][k].low = in[row_place(OWN(k))];
      sums[1][k].low = in[in_stride + row_place(OWN(k))];
      tile[slot(OWN(k))] = enter(in[2 * in_stride + row_place(OWN(k))]);
    }
    add_digit(sums, tile, &pass, limb_of(&slabs, &task->key, own, 0, prime), key_stride);
  }
  _Pragma("unroll 1") for (u32 digit = own == 0; digit < digits; digit += 1 + (digit + 1 == own)) {
    const u32 skipped = digit < own ? min(size, limbs - digit * size) : 0;
    end_forward(tile, &pass, limb_of_row(&slabs, &task->digits, item, digit * (width - size) + position - skipped));
    add_digit(sums, tile, &pass, limb_of(&slabs, &task->key, digit, 0, prime), key_stride);
  }

  const bool kept = position < limbs - 1;
  global const struct Rows* rows = kept ? &task->kept : &task->begun;
  global u64* out = limb_of_row(&slabs, rows, 2 * item, kept ? position : position - (limbs - 1));
  const u64 stride = rows->stride;
  const struct Modulus m = moduli[prime];
  FOR_OWN(k) {
    out[row_place(OWN(k))] = reduce(sums[0][k], m);
    out[stride + row_place(OWN(k))] = reduce(sums[1][k], m);
  }
  if (kept) return;
  _Pragma("unroll 1") for (u32 poly = 0; poly < 2; poly++) {
    FOR_TILE(i) tile[slot(i)] = enter(out[poly * stride + row_place(i)]);
    begin_inverse(tile, &pass, out + poly * stride);
  }
}
