// Σ a·b + Σ scalar·term + constant. The grid is tiles × polynomials of all items × limbs. A work-item takes several
// words, which share the work of finding an operand.

KERNEL_IN(sum_products, 3) {
  SHARED Value tile[TILE];
  const struct Slabs slabs = SLABS;
  global const struct SumTask* task = (global const struct SumTask*)(tasks + at);
  global const struct Operand* factors = (global const struct Operand*)(task + 1);
  global const struct Operand* terms = factors + 2 * task->products;
  const u32 width = get_global_size(2), position = get_group_id(2), prime = prime_at(&task->out, position);
  const u32 polys = task->out.polys, poly = get_group_id(1) % polys, first_item = get_group_id(1) / polys;
  global const u64* scalars = (global const u64*)(terms + task->terms) + position;
  const struct Modulus m = moduli[prime];

  struct Sum sums[OWN_WORDS];
  FOR_OWN(k) sums[k] = sum_of(poly == 0 ? scalars[task->terms * width] : 0);
  // A task has room for fewer products than a sum takes between settlings.
  for (u32 item = first_item; item < first_item + task->folded; item++) {
    for (global const struct Operand* pair = factors; pair != terms; pair += 2) {
      _Pragma("unroll 1") for (u32 j = 0; j <= poly && j < pair[1].polys; j++) {
        if (poly - j >= pair[0].polys) continue;
        global const u64* a = limb_of(&slabs, pair, item, poly - j, prime);
        global const u64* b = limb_of(&slabs, pair + 1, item, j, prime);
        const u32 shift = pair[1].shift;
        FOR_OWN(k) accumulate(&sums[k], a[row_place(OWN(k))], b[row_place(OWN(k)) >> shift], m.q);
      }
    }
    _Pragma("unroll 1") for (u32 t = 0; t < task->terms; t++) {
      if (poly >= terms[t].polys) continue;
      global const u64* a = limb_of(&slabs, terms + t, item, poly, prime);
      FOR_OWN(k) accumulate(&sums[k], a[row_place(OWN(k))], scalars[t * width], m.q);
    }
    FOR_OWN(k) settle(&sums[k], m.q);
  }

  global u64* out = limb_of(&slabs, &task->out, first_item, poly, prime);
  FOR_OWN(k) {
    const u64 x = reduce(sums[k], m);
    out[row_place(OWN(k))] = x;
    tile[slot(OWN(k))] = enter(x);
  }
  if (poly < task->first_poly || position < task->first_limb) return;
  const struct Pass pass = open_pass(moduli, prime, false);
  const u32 row = first_item * (polys - task->first_poly) + poly - task->first_poly;
  begin_inverse(tile, &pass, limb_of_row(&slabs, &task->begun, row, position - task->first_limb));
}
