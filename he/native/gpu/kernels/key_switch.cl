// The key product: automorphisms, digits times keys, and the sum or the weighted sums of all steps, with nothing stored
// in between. The grid is words × items × limbs, so the items of a stack meet a key's limb while it is in the cache.

// What a work-item needs of its task.
struct Switch {
  global const struct SwitchTask* task;
  global const struct Step* steps;
  global const struct Operand* results;
  struct Modulus m;
  u32 word, item, position, prime;
};

INLINE struct Switch open_switch(global const struct Modulus* moduli, global const u64* words) {
  global const struct SwitchTask* task = (global const struct SwitchTask*)words;
  global const struct Step* steps = (global const struct Step*)(task + 1);
  global const struct Operand* results = (global const struct Operand*)(steps + task->steps);
  const u32 position = get_global_id(2), prime = prime_at(results, position);
  const struct Switch s = {task, steps, results, moduli[prime], get_global_id(0), get_global_id(1), position, prime};
  return s;
}

// With plain masks, the compiler makes an instruction of this that Oclgrind cannot simulate.
INLINE u32 reverse_bits(u32 x) {
  x = bitselect(x >> 8, x << 8, 0xff00u);
  x = bitselect(x >> 4, x << 4, 0xf0f0u);
  x = bitselect(x >> 2, x << 2, 0xccccu);
  x = bitselect(x >> 1, x << 1, 0xaaaau);
  return x >> (16 - LOG_N);
}

// The word that X → X^galois moves to this place. Aligned blocks come from aligned blocks, so the reads coalesce.
INLINE u32 source_of(u32 word, u32 galois) {
  return reverse_bits(((2 * reverse_bits(word) + 1) * galois >> 1) & (N - 1));
}

INLINE void add_step(struct Sum sums[2], const struct Slabs* slabs, const struct Switch* s, u32 step) {
  global const struct SwitchTask* task = s->task;
  global const struct Operand* key = &s->steps[step].key;
  const u32 source = source_of(s->word, s->steps[step].galois);
  // An input modulo Q counts as P times itself, which is zero at the special primes.
  if (s->position < s->results->limbs || task->divided) {
    global const u64* input = word_of(slabs, &task->input, s->item, s->prime, source);
    accumulate(&sums[0], input[0], 1, s->m.q);
    if (key->polys == 0 || task->input.polys == 3) {
      accumulate(&sums[1], input[task->input.poly_stride], 1, s->m.q);
    }
  }
  if (key->polys == 0) return;

  const u32 limbs = s->results->limbs, size = task->digit_size, targets = get_global_size(2) - size;
  global const u64* converted = limb_of_row(slabs, &task->digits, s->item, 0) + source;
  global const u64* factor = word_of(slabs, key, 0, s->prime, s->word);
  for (u32 first = 0; first < limbs; first += size, converted += targets * N, factor += key->item_stride) {
    const u32 end = min(first + size, limbs);
    const u64 digit = s->position < first  ? converted[s->position * N]
                      : s->position >= end ? converted[(s->position - (end - first)) * N]
                                           : *word_of(slabs, &task->switched, s->item, s->prime, source);
    accumulate(&sums[0], digit, factor[0], s->m.q);
    accumulate(&sums[1], digit, factor[key->poly_stride], s->m.q);
  }
  settle(&sums[0], s->m.q);
  settle(&sums[1], s->m.q);
}

INLINE void store_result(const struct Sum sums[2], const struct Slabs* slabs, const struct Switch* s, u32 row) {
  global u64* out = word_of(slabs, s->results + row, s->item, s->prime, s->word);
  out[0] = reduce(sums[0], s->m);
  out[s->results[row].poly_stride] = reduce(sums[1], s->m);
}

KERNEL(sum_steps) {
  const struct Slabs slabs = SLABS;
  const struct Switch s = open_switch(moduli, tasks + at);
  struct Sum sums[2] = {{0, 0}, {0, 0}};
  if (s.task->addend.polys != 0) {
    global const u64* addend = word_of(&slabs, &s.task->addend, s.item, s.prime, s.word);
    sums[0].low = addend[0];
    sums[1].low = addend[s.task->addend.poly_stride];
  }
  for (u32 step = 0; step < s.task->steps; step++) add_step(sums, &slabs, &s, step);
  store_result(sums, &slabs, &s, 0);
}

KERNEL(weigh_steps) {
  const struct Slabs slabs = SLABS;
  const struct Switch s = open_switch(moduli, tasks + at);
  const u32 steps = s.task->steps, rows = s.task->results;
  struct Sum totals[kWeighedRows][2] = {{{0, 0}}};
  for (u32 step = 0; step < steps; step++) {
    struct Sum sums[2] = {{0, 0}, {0, 0}};
    add_step(sums, &slabs, &s, step);
    const u64 c0 = reduce(sums[0], s.m), c1 = reduce(sums[1], s.m);
#pragma unroll
    for (u32 row = 0; row < kWeighedRows; row++) {
      global const struct Operand* weight = s.results + rows + row * steps + step;
      if (row >= rows || weight->polys == 0) continue;
      const u64 w = *word_of(&slabs, weight, 0, s.prime, s.word);
      accumulate(&totals[row][0], c0, w, s.m.q);
      accumulate(&totals[row][1], c1, w, s.m.q);
    }
  }
#pragma unroll
  for (u32 row = 0; row < kWeighedRows; row++) {
    if (row < rows) store_result(totals[row], &slabs, &s, row);
  }
}
