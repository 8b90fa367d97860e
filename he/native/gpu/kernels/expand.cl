// The uniform limbs that a seed stands for: AES-256 in counter mode, sampled by rejection, as in he/random.ts. A
// work-group fills one limb. Seeds are public, so looking up a table leaks nothing.

INLINE u32 turned(u32 x, u32 bits) { return rotate(x, 32 - bits); }

// One column of a round, from the four columns that the shift of rows draws on.
INLINE u32 mixed(local const u32* table, u32 a, u32 b, u32 c, u32 d) {
  return table[a >> 24] ^ turned(table[b >> 16 & 255], 8) ^ turned(table[c >> 8 & 255], 16) ^
         turned(table[d & 255], 24);
}

// The last round does not mix. This gives its column with the key added, as four bytes from the lowest up.
INLINE u64 last_column(local const u32* table, u32 a, u32 b, u32 c, u32 d, u32 key) {
  const u32 x = (table[a >> 24] << 8 & 0xff000000) | (table[b >> 16 & 255] & 0xff0000) |
                (table[c >> 8 & 255] & 0xff00) | (table[d & 255] >> 8 & 0xff);
  return (turned(x ^ key, 8) & 0xff00ff00) | (turned(x ^ key, 24) & 0xff00ff);
}

KERNEL(expand_seed) {
  SHARED u32 table[256];
  // How many of its two words each work-item rejects, and then the last turn in which any did.
  SHARED u32 rejected[GROUP + 1];
  const struct Slabs slabs = SLABS;
  global const struct ExpandTask* task = (global const struct ExpandTask*)(tasks + at);
  global const struct UniformLimb* limb = (global const struct UniformLimb*)(task + 1) + get_group_id(0);
  global const u64* keys = task->round_keys;
  global u64* out = pointer(&slabs, limb->address);
  const u64 q = moduli[limb->prime].q, mask = limb->mask;
  const u32 lane = get_local_id(0);
  for (u32 i = lane; i < 256; i += GROUP) table[i] = task->round_table[i];
  if (lane == 0) rejected[GROUP] = 0;

  for (u32 turn = 1, filled = 0; filled < N; turn++) {
    barrier(CLK_LOCAL_MEM_FENCE);
    u32 a = limb->stream ^ keys[0], b = limb->prime ^ keys[1], c = keys[2], d = ((turn - 1) * GROUP + lane) ^ keys[3];
    for (u32 key = 4; key < 56; key += 4) {
      const u32 e = mixed(table, a, b, c, d) ^ keys[key], f = mixed(table, b, c, d, a) ^ keys[key + 1];
      const u32 g = mixed(table, c, d, a, b) ^ keys[key + 2], h = mixed(table, d, a, b, c) ^ keys[key + 3];
      a = e;
      b = f;
      c = g;
      d = h;
    }
    const u64 x = (last_column(table, a, b, c, d, keys[56]) | last_column(table, b, c, d, a, keys[57]) << 32) & mask;
    const u64 y = (last_column(table, c, d, a, b, keys[58]) | last_column(table, d, a, b, c, keys[59]) << 32) & mask;
    rejected[lane] = (x >= q) + (y >= q);
    if (x >= q || y >= q) rejected[GROUP] = turn;
    barrier(CLK_LOCAL_MEM_FENCE);

    // Primes lie just under a power of two, so there is seldom anything to count.
    u32 before = 0, total = 0;
    const u32 counted = rejected[GROUP] == turn ? GROUP : 0;
    for (u32 i = 0; i < counted; i++) {
      total += rejected[i];
      before += i < lane ? rejected[i] : 0;
    }
    const u32 place = filled + 2 * lane - before, next = place + (x < q);
    if (x < q && place < N) out[place] = x;
    if (y < q && next < N) out[next] = y;
    filled += 2 * GROUP - total;
  }
}
